# @package _global_
# Convection-reaction EPT on that cylinder, as the paper set it.
defaults:
  - override /phantom: cylinder
  - override /variant: convection_reaction

variant:
  diffusion: 0.02
  boundary_conductivity: 0.55
