# The paper's infinite cylinder in air, in a TMz plane wave. The field is the exact series.
defaults:
  - /paper@paper: mie

kind: mie
snr: 200
published: εr 1.80 %, σ 1.11 %, |B1+| 0.20 % with generalized at SNR 200
wavelength: 2.437 # m, in air; also the cylinder's radius
permittivity: 3.0
conductivity: 0.01 # S/m
pixels: 81 # along each side of the image, which is four radii wide
