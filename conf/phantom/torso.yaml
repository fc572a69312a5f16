# A slab of a procedural pelvis with fat, as a spin echo in a body coil. Lengths are in mm.
defaults:
  - /paper@paper: cylinder

kind: torso
snr: 100 # of muscle in the image
seed: 0 # of the anatomy
frequency: 128.0e6 # Hz, from 20e6 to 200e6
voxel_size: 8
slices: 16 # so many central ones are measured, and the body goes on beyond them
source: {kind: birdcage, radius: 310, length: 560, legs: 24}
phase_kind: transceive
legs: false # true gives two separate thighs
conductivity_scale: 1.0 # multiplies every tissue's conductivity
labels: true # gives the reconstruction the labels of bone and urine
fat_fraction: true # gives it a map of the fat fraction

acquisition: # as in head.yaml
  refinement: 2
  b1_map: null
  ramp: 0.0
