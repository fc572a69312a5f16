# @package _global_
# Helmholtz EPT on the paper's two-compartment cylinder, with the paper's settings.
defaults:
  - override /phantom: cylinder
  - override /variant: helmholtz

variant:
  phase_only: true
