name: Seasonal SEIR
description: >-
  A childhood infection with a latent stage, weak seasonal transmission and an epidemic every
  year. S, E and I are the susceptible, exposed and infectious fractions of the population.
  Each has its own environmental noise, in proportion to its size.
source: >-
  The standard SEIR model with births and deaths. The values are illustrative, and like those
  of measles: R0 about 17, latent for 8 days, infectious for 5.
time_unit: years
period: 1
epsilon: 2e-5
parameters:
  mu: 0.02         # birth and death rate
  beta0: 1241      # mean transmission rate
  amplitude: 0.03  # its relative seasonal swing
  a: 45.625        # 1/(latent time)
  gamma: 73        # 1/(infectious time)
definitions:
  beta: beta0*(1 + amplitude*cos(2*pi*t))
state: {S: 0.0588, E: 4.1e-4, I: 2.6e-4}
f:
  S: mu - beta*S*I - mu*S
  E: beta*S*I - (a + mu)*E
  I: a*E - (gamma + mu)*I
g: {S: 1, E: 1, I: 1}  # per-capita noise: each entry is multiplied by its state
