name: Gene expression under a daily rhythm
description: >-
  A gene is transcribed at a rate that follows the day, and each mRNA is translated until it
  decays. The states count molecules in one cell. All rates are linear, so the mean and the
  covariance are exact, and the variance of the mRNA equals its mean.
source: The two-stage model of gene expression, with illustrative values.
time_unit: hours
period: 24
parameters:
  k0: 40          # mean transcription rate
  amplitude: 0.5  # its relative daily swing
  d_m: 0.5        # decay rate of the mRNA
  k_p: 4          # translation rate per mRNA
  d_p: 0.1        # decay rate of the protein
state: {mRNA: 80, protein: 3200}
reactions:
  transcription: {rate: k0*(1 + amplitude*cos(2*pi*t/period)), change: {mRNA: 1}}
  mRNA_decay: {rate: d_m*mRNA, change: {mRNA: -1}}
  translation: {rate: k_p*mRNA, change: {protein: 1}}
  protein_decay: {rate: d_p*protein, change: {protein: -1}}
