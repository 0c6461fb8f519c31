name: SIR with sinusoidal forcing
description: >-
  An immunising infection whose transmission rate follows a sine wave. S and I count
  susceptible and infectious people; the recovered do not act on them and are left out. The
  only noise is the chance in each birth, infection, recovery and death.
source: >-
  Keeling and Rohani, Modeling Infectious Diseases in Humans and Animals (2008), program 5.1,
  with the rates listed for it in the R package EpiDynamics. The amplitude (0.1 there, at which
  epidemics no longer repeat yearly) and the population size are illustrative.
time_unit: days
period: 365
parameters:
  N: 5e7            # people
  beta0: 17/13      # mean transmission rate
  amplitude: 0.02   # its relative seasonal swing
  gamma: 1/13       # recovery rate
  mu: 1/(50*365)    # birth and death rate
definitions:
  beta: beta0*(1 + amplitude*sin(2*pi*t/period))
state: {S: 0.059*N, I: 0.0006*N}
reactions:  # each adds change*rate to the drift, and a noise source change*sqrt(rate)
  birth: {rate: mu*N, change: {S: 1}}
  infection: {rate: beta*S*I/N, change: {S: -1, I: 1}}
  recovery: {rate: gamma*I, change: {I: -1}}
  death_S: {rate: mu*S, change: {S: -1}}
  death_I: {rate: mu*I, change: {I: -1}}
