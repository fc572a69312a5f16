# @package _global_
# The paper's two-compartment cylinder in a birdcage.
defaults:
  - override /phantom: cylinder
  - override /variant: generalized
