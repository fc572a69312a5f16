# @package _global_
# Helmholtz EPT on that cylinder, as the paper set it.
defaults:
  - override /phantom: cylinder
  - override /variant: helmholtz

variant:
  phase_only: true
