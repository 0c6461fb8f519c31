name: Forced Rosenzweig–MacArthur model
description: >-
  Logistic algae and grazers with a saturating appetite, in a lake whose carrying capacity
  follows the seasons. Both are in mg of carbon per litre. A richer lake (larger K0) starts to
  cycle by itself, and then has no stable yearly orbit.
source: The Rosenzweig–MacArthur equations, with illustrative values.
time_unit: days
method: plna
period: 365
epsilon: 1e-4
parameters:
  r: 0.5          # growth rate of the algae
  K0: 0.6         # mean carrying capacity
  amplitude: 0.3  # its relative seasonal swing
  intake: 0.4     # largest intake per unit of grazer
  half: 0.6       # density of algae at half that intake
  gain: 0.6       # share of the intake that becomes grazer
  death: 0.06     # death rate of the grazers
definitions:
  K: K0*(1 - amplitude*cos(2*pi*t/period))
  grazing: intake*algae/(half + algae)
state: {algae: 0.2, grazers: 0.55}
f:
  algae: r*algae*(1 - algae/K) - grazing*grazers
  grazers: (gain*grazing - death)*grazers
g: {algae: 1, grazers: 0.5}
