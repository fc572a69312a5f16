# A procedural head with published tissue values, simulated in full wave. Lengths are in mm.
defaults:
  - /paper@paper: cylinder

kind: head
snr: 100
seed: 0 # of the anatomy
frequency: 128.0e6 # Hz, from 63e6 to 300e6
voxel_size: 2.5
slices: 21 # so many central ones are measured
source: {kind: birdcage, radius: 150, length: 240, legs: 8}
phase_kind: transceive
labels: false # true gives the reconstruction the tissue labels
reference: false # true gives it a T1-like image
lesion: null # such as {diameter: 30, centre: [32, 20, 0], permittivity: 70, conductivity: 1.0}
