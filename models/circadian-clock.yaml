name: Drosophila circadian clock entrained by light
description: >-
  The PER and TIM proteins are made from their mRNAs (MP, MT), are phosphorylated twice (P0 to
  P2, T0 to T2), and form a complex (C) that enters the nucleus (CN) and represses both genes.
  Light, on for the first 12 hours, speeds the breakdown of TIM and so locks the clock to the
  day. Concentrations are in nM, and epsilon is 1/(molecules per nM).
source: >-
  Leloup and Goldbeter (1998), doi:10.1177/074873098128999934, with the values and the light
  cycle listed for it in the R package clockSim (repository yeyuan98/clockSim). The noise level
  is illustrative.
time_unit: hours
period: 24
epsilon: 5e-6  # far less noise than in one cell; try 1e-3 with kolmo validate
parameters:
  vsP: 1.1      # largest transcription rates
  vsT: 1
  KI: 1         # threshold of repression
  n: 4          # its Hill coefficient
  vmP: 1        # largest rates of mRNA breakdown
  vmT: 0.7
  Km: 0.2       # their Michaelis constant
  ks: 0.9       # translation rate
  Vk: 8         # largest kinase rate
  Vp: 1         # largest phosphatase rate
  Kp: 2         # their Michaelis constant
  vdP: 2.2      # largest rate of PER breakdown
  vdT_dark: 3   # and of TIM breakdown
  vdT_light: 6
  Kd: 0.2       # their Michaelis constant
  k1: 0.8       # nuclear import
  k2: 0.2       # nuclear export
  k3: 1.2       # binding of PER and TIM
  k4: 0.6       # their unbinding
  kd: 0.01      # slow decay of everything
definitions:
  vdT: vdT_light if mod(t, period) < period/2 else vdT_dark
  expression: KI^n/(KI^n + CN^n)
state: {MP: 0.1, P0: 0.02, P1: 0.02, P2: 0.02, MT: 1.7, T0: 0.7, T1: 0.9, T2: 1.5, C: 0.3, CN: 1.3}
reactions:
  per_transcription: {rate: vsP*expression, change: {MP: 1}}
  per_mRNA_loss: {rate: vmP*MP/(Km + MP) + kd*MP, change: {MP: -1}}
  per_translation: {rate: ks*MP, change: {P0: 1}}
  P0_kinase: {rate: Vk*P0/(Kp + P0), change: {P0: -1, P1: 1}}
  P1_kinase: {rate: Vk*P1/(Kp + P1), change: {P1: -1, P2: 1}}
  P1_phosphatase: {rate: Vp*P1/(Kp + P1), change: {P1: -1, P0: 1}}
  P2_phosphatase: {rate: Vp*P2/(Kp + P2), change: {P2: -1, P1: 1}}
  P0_loss: {rate: kd*P0, change: {P0: -1}}
  P1_loss: {rate: kd*P1, change: {P1: -1}}
  P2_loss: {rate: vdP*P2/(Kd + P2) + kd*P2, change: {P2: -1}}

  tim_transcription: {rate: vsT*expression, change: {MT: 1}}
  tim_mRNA_loss: {rate: vmT*MT/(Km + MT) + kd*MT, change: {MT: -1}}
  tim_translation: {rate: ks*MT, change: {T0: 1}}
  T0_kinase: {rate: Vk*T0/(Kp + T0), change: {T0: -1, T1: 1}}
  T1_kinase: {rate: Vk*T1/(Kp + T1), change: {T1: -1, T2: 1}}
  T1_phosphatase: {rate: Vp*T1/(Kp + T1), change: {T1: -1, T0: 1}}
  T2_phosphatase: {rate: Vp*T2/(Kp + T2), change: {T2: -1, T1: 1}}
  T0_loss: {rate: kd*T0, change: {T0: -1}}
  T1_loss: {rate: kd*T1, change: {T1: -1}}
  T2_loss: {rate: vdT*T2/(Kd + T2) + kd*T2, change: {T2: -1}}

  binding: {rate: k3*P2*T2, change: {P2: -1, T2: -1, C: 1}}
  unbinding: {rate: k4*C, change: {P2: 1, T2: 1, C: -1}}
  nuclear_import: {rate: k1*C, change: {C: -1, CN: 1}}
  nuclear_export: {rate: k2*CN, change: {C: 1, CN: -1}}
  C_loss: {rate: kd*C, change: {C: -1}}
  CN_loss: {rate: kd*CN, change: {CN: -1}}
