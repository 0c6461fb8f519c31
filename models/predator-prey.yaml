name: Predator and prey in Kolmogorov form
description: >-
  Lotka–Volterra predation with crowding and seasonal breeding of the prey. Drift and noise are
  both per capita, as in a Kolmogorov system. The two species share the weather, and each has
  noise of its own too. Densities are in units of the prey's mean carrying capacity.
source: The Lotka–Volterra equations with self-limitation, with illustrative values.
time_unit: months
method: plna
period: 12
epsilon: 0.01
parameters:
  r: 1            # mean growth rate of the prey
  amplitude: 0.3  # its relative seasonal swing
  attack: 2       # attack rate
  gain: 0.4       # predators made per prey eaten
  death: 0.3      # death rate of the predator
  crowding: 0.2   # its competition with itself
state: {prey: 0.45, predator: 0.3}
f:
  prey: prey*(r*(1 + amplitude*sin(2*pi*t/period) - prey) - attack*predator)
  predator: predator*(gain*attack*prey - death - crowding*predator)
g:  # sources with the same name are the same noise
  prey: {weather: 0.5, food: 0.3}
  predator: {weather: 0.2, disease: 0.3}
