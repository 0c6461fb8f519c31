name: Chemostat with a daily feed cycle
description: >-
  Microbes with Monod growth in a vessel whose feed is richer by day than by night. Substrate
  and biomass are in grams per litre. The pump runs unevenly, which moves both at once, and the
  growth rate varies too. The biomass is treated as log-normal and the substrate as normal.
source: Monod's chemostat equations, with illustrative values.
time_unit: hours
method: mixed
log_states: [biomass]
period: 24
epsilon: 1e-4
parameters:
  D: 0.2          # dilution rate
  feed0: 5        # mean substrate concentration in the feed
  amplitude: 0.4  # its relative daily swing
  mu_max: 0.5     # largest growth rate
  Ks: 1.5         # substrate concentration at half that rate
  Y: 0.5          # biomass made per unit of substrate
definitions:
  feed: feed0*(1 + amplitude*sin(2*pi*t/period))
  growth: mu_max*substrate/(Ks + substrate)
state: {substrate: 1, biomass: 2}
f:
  substrate: D*(feed - substrate) - growth*biomass/Y
  biomass: (growth - D)*biomass
diffusion:  # absolute noise
  substrate: {pump: feed - substrate}
g:          # per-capita noise
  biomass: {pump: -1, vigour: 1}
