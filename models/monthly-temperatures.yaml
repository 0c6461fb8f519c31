name: Insects driven by monthly temperatures
description: >-
  An insect with juveniles and adults, counted per square metre. It breeds and matures faster
  in the warmth, and the temperature comes from a table of twelve monthly means in degrees
  Celsius, joined by a periodic spline. t = 0 is the start of January.
source: A two-stage population model. The rates and the temperatures are illustrative.
time_unit: months
method: plna
period: 12
epsilon: 0.01
forcing:
  temperature:
    times: [0.5, 1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5, 8.5, 9.5, 10.5, 11.5]
    values: [3, 4, 7, 10, 14, 17, 19, 18, 15, 11, 7, 4]
    interpolation: spline
parameters:
  Q10: 3           # factor by which rates rise with 10 degrees
  fecundity: 6     # juveniles per adult at 20 degrees
  maturation: 1.5  # rate of becoming adult at 20 degrees
  death_J: 0.3     # death rates
  death_A: 0.8
  crowding: 0.004  # extra deaths of juveniles, per juvenile
definitions:
  pace: Q10^((temperature - 20)/10)
state: {juveniles: 200, adults: 80}
f:
  juveniles: pace*(fecundity*adults - maturation*juveniles) - (death_J + crowding*juveniles)*juveniles
  adults: pace*maturation*juveniles - death_A*adults
g:
  juveniles: {weather: 1, predators: 0.5}
  adults: {weather: 0.5}
