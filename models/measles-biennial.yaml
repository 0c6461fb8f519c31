name: Biennial measles
description: >-
  An SEIR model whose yearly forcing is strong enough that large epidemics come every other
  year, so the orbit takes two periods to repeat. S, E and I count susceptible, exposed and
  infectious people. The start values choose which of the two years has the large epidemic.
source: >-
  The forced SEIR model with the rates in the example for seirmod2 in Bjørnstad's R package
  epimdr. The population size is illustrative.
time_unit: years
method: plna
period: 1
cycles: 2
parameters:
  N: 5e7          # people
  mu: 1/50        # birth and death rate
  beta0: 1000     # mean transmission rate
  amplitude: 0.2  # its relative seasonal swing
  sigma: 365/8    # 1/(latent time)
  gamma: 365/5    # 1/(infectious time)
definitions:
  beta: beta0*(1 + amplitude*cos(2*pi*t))
state: {S: 4e6, E: 22000, I: 13000}
reactions:
  birth: {rate: mu*N, change: {S: 1}}
  infection: {rate: beta*S*I/N, change: {S: -1, E: 1}}
  onset: {rate: sigma*E, change: {E: -1, I: 1}}
  recovery: {rate: gamma*I, change: {I: -1}}
  death_S: {rate: mu*S, change: {S: -1}}
  death_E: {rate: mu*E, change: {E: -1}}
  death_I: {rate: mu*I, change: {I: -1}}
