# @package _global_
# The paper's cylinder in a plane wave. The paper also ran variant=simplified on it.
defaults:
  - override /phantom: mie
  - override /variant: generalized
