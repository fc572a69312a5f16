# A slab of a generated pelvis with fat, scanned with a spin echo in a body coil. Lengths are in mm.
defaults:
  - /paper@paper: cylinder

kind: torso
snr: 100 # of muscle in the magnitude image
seed: 0 # the random seed of the anatomy
frequency: 128.0e6 # Hz, from 20e6 to 200e6
voxel_size: 8
slices: 16 # the number of central slices that are measured; the body extends beyond them
source: {kind: birdcage, radius: 310, length: 560, legs: 24}
phase_kind: transceive
legs: false # true gives two separate thighs
conductivity_scale: 1.0 # multiplies every tissue's conductivity
labels: true # true gives the reconstruction the labels of bone and urine
fat_fraction: true # true gives the reconstruction a map of the fat fraction

acquisition: # head.yaml explains these keys
  refinement: 2
  b1_map: null
  ramp: 0.0
