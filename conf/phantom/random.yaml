# A body of the benchmark, with its field strength, SNR and missing voxels: see docs/results.md.
defaults:
  - /paper@paper: cylinder

kind: random
snr: null # the seed gives it
seed: 0
family: null # or rings: concentric layers at SNR 200. With null, the seed picks one of the five others
