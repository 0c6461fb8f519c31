name: Biennial measles
description: >-
  An SEIR model whose yearly forcing is strong enough that large epidemics come every other
  year, so the orbit takes two periods to repeat. S, E and I are the susceptible, exposed and
  infectious fractions. The start values choose which of the two years has the large epidemic.
source: >-
  The forced SEIR model with the rates in the example for seirmod2 in Bjørnstad's R package
  epimdr. The noise level is illustrative.
time_unit: years
method: plna
period: 1
cycles: 2
# For reactions in fractions, epsilon is 1/(population). This orbit is only just stable: in a
# city (try 1e-7) chance moves the epidemics too far for any small-noise approximation.
epsilon: 5e-10
parameters:
  mu: 1/50        # birth and death rate
  beta0: 1000     # mean transmission rate
  amplitude: 0.2  # its relative seasonal swing
  sigma: 365/8    # 1/(latent time)
  gamma: 365/5    # 1/(infectious time)
definitions:
  beta: beta0*(1 + amplitude*cos(2*pi*t))
state: {S: 0.08, E: 4.4e-4, I: 2.6e-4}
reactions:
  birth: {rate: mu, change: {S: 1}}
  infection: {rate: beta*S*I, change: {S: -1, E: 1}}
  onset: {rate: sigma*E, change: {E: -1, I: 1}}
  recovery: {rate: gamma*I, change: {I: -1}}
  death_S: {rate: mu*S, change: {S: -1}}
  death_E: {rate: mu*E, change: {E: -1}}
  death_I: {rate: mu*I, change: {I: -1}}
