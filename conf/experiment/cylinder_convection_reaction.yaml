# @package _global_
# Convection-reaction EPT on the paper's two-compartment cylinder, with the paper's settings.
defaults:
  - override /phantom: cylinder
  - override /variant: convection_reaction

variant:
  diffusion: 0.02
  boundary_conductivity: 0.55
