# @package _global_
# The paper's cylinder in a plane wave. It also ran variant=simplified.
defaults:
  - override /phantom: mie
  - override /variant: generalized
