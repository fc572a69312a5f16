# @package _global_
# The paper's sweep of the four-compartment box over the peak SNR.
defaults:
  - override /phantom: four_compartment
  - override /variant: simplified

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      noise.snr: 200,100,50,20
