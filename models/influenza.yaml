name: Seasonal influenza with waning immunity
description: >-
  An SIRS model whose natural period is close to a year, so that a 2 % swing in transmission
  resonates into large winter epidemics. S, I and R count susceptible, infectious and immune
  people. Their sum never changes, so their covariance is singular.
source: >-
  Dushoff, Plotkin, Levin and Earn, "Dynamical resonance can account for seasonality of
  influenza epidemics", PNAS 101 (2004) 16915, with the resonant values listed in det.SIR.R of
  the repository PulliamLab-UFL/summer2014. The population (500,000 there) is illustrative.
time_unit: years
period: 1
parameters:
  N: 2e7           # people
  beta0: 400       # mean transmission rate
  amplitude: 0.02  # its relative seasonal swing
  D: 0.025         # infectious time
  L: 8             # duration of immunity
definitions:
  beta: beta0*(1 + amplitude*cos(2*pi*t))
state: {S: 0.093*N, I: 0.004*N, R: 0.903*N}
reactions:
  infection: {rate: beta*S*I/N, change: {S: -1, I: 1}}
  recovery: {rate: I/D, change: {I: -1, R: 1}}
  waning: {rate: R/L, change: {R: -1, S: 1}}
