name: Seasonal logistic growth
description: >-
  One population of N individuals, whose growth rate follows the seasons and varies at random.
  The log-normal approximation keeps N positive.
source: The logistic equation, with illustrative values.
time_unit: years
method: plna
period: 1
epsilon: 0.1
parameters:
  r: 2        # mean growth rate of a small population
  a: 0.5      # its relative seasonal swing
  K: 100      # mean carrying capacity, in individuals
  sigma: 0.5  # strength of the noise in the growth rate
state: {N: 50}
f:
  N: r*N*(1 + a*sin(2*pi*t) - N/K)
g:
  N: sigma
