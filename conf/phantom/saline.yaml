# A saline bath around closed plastic tubes, with a full-wave field and a simulated scanner. Lengths are
# in mm.
defaults:
  - /paper@paper: cylinder

kind: saline
snr: 120 # of the bath in the magnitude image
frequency: 128.0e6
voxel_size: 4
slices: null # the number of central slices that are measured; null is all
source: {kind: birdcage, radius: 150, length: 240, legs: 8}
phase_kind: transceive
diameter: 144 # of the bath
length: 112
bath: 0.45 # the bath's conductivity in S/m
# Each tube's conductivity in S/m; the tubes are evenly spaced around the axis.
tubes: [0.25, 0.8, 1.3, 2.0]
tube_diameter: 36 # the inner diameter
wall: 4
permittivity: 78 # of every liquid
labels: false # true gives the reconstruction a label for each liquid

acquisition: # head.yaml explains these keys
  contrast: spin_echo
  refinement: 2
  image: true
  b1_map: null
  b1_map_snr: 50
  bias: 0.1
  ramp: 0.0
  window: 0.0
  zero_filling: 1.0
