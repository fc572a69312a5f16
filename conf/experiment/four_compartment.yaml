# @package _global_
# The paper's four-compartment box at 7 T.
defaults:
  - override /phantom: four_compartment
  - override /variant: simplified
