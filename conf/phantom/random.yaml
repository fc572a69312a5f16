# A random body of the benchmark. The seed also sets its field strength, SNR and missing voxels. See
# docs/results.md.
defaults:
  - /paper@paper: cylinder

kind: random
snr: null # null lets the seed choose
seed: 0
family: null # null lets the seed choose among five families; rings is concentric layers at SNR 200
