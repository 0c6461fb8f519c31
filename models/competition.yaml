name: Seasonal Lotka–Volterra competition
description: >-
  Two competitors, one favoured in summer and one in winter. A spell of weather that helps one
  harms the other, so they share a noise source with opposite signs. Densities are in units of
  the mean carrying capacity. The noise is read in Stratonovich's sense, as the limit of fast,
  smooth weather.
source: The Lotka–Volterra competition equations, with illustrative values.
time_unit: years
method: plna
calculus: stratonovich
period: 1
epsilon: 0.01
parameters:
  r1: 4           # mean growth rates
  r2: 3
  amplitude: 0.6  # their relative seasonal swing
  a12: 0.6        # effect of the winter species on the summer one, relative to its own
  a21: 0.5        # and the reverse
definitions:
  season: -amplitude*cos(2*pi*t)  # t = 0 is midwinter
state: {summer: 0.57, winter: 0.71}
f:
  summer: r1*summer*(1 + season - summer - a12*winter)
  winter: r2*winter*(1 - season - winter - a21*summer)
g:
  summer: {weather: 0.8, pests: 0.5}
  winter: {weather: -0.6, grazing: 0.5}
