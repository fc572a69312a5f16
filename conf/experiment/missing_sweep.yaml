# @package _global_
# The paper's sweep of the four-compartment box over the fraction of missing voxels.
defaults:
  - override /phantom: four_compartment
  - override /variant: simplified

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      noise.missing: 0.2,0.5,0.8,0.9
