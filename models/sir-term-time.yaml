name: SIR with school terms
description: >-
  An immunising infection that spreads faster in term than in the holidays, so that the
  transmission rate jumps eight times a year. S and I count susceptible and infectious people.
  Epidemics alternate between a large and a small one.
source: >-
  Keeling and Rohani, Modeling Infectious Diseases in Humans and Animals (2008), program 5.2,
  with the rates and the school calendar listed for it in the R package EpiDynamics. The
  population size is illustrative.
time_unit: days
method: plna
period: 365
cycles: 2
parameters:
  N: 2e8            # people
  beta0: 17/13      # mean transmission rate
  amplitude: 0.25   # its relative rise in term and fall in the holidays
  gamma: 1/13       # recovery rate
  mu: 1/(50*365)    # birth and death rate
definitions:
  day: mod(t, 365)
  term: 1 if 6 <= day < 100 or 115 <= day < 200 or 251 <= day < 300 or 307 <= day < 356 else -1
  # With 277 days of term and 88 of holiday, this divisor keeps the year's mean at beta0.
  beta: beta0*(1 + amplitude*term)/(1 + amplitude*(277 - 88)/365)
state: {S: 0.064*N, I: 0.00056*N}
reactions:
  birth: {rate: mu*N, change: {S: 1}}
  infection: {rate: beta*S*I/N, change: {S: -1, I: 1}}
  recovery: {rate: gamma*I, change: {I: -1}}
  death_S: {rate: mu*S, change: {S: -1}}
  death_I: {rate: mu*I, change: {I: -1}}
