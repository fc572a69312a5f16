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
tissue_spread: 0.0 # the tissues' values depart from the published ones by about this share

acquisition: # by a scanner. With no contrast the scan is ideal, and the other keys do nothing
  contrast: null # bssfp, spin_echo or t1. `snr` is then white matter's in that image
  refinement: 2 # the head is simulated on voxels so many times smaller, and cut from k-space
  image: true # gives the reconstruction the scan's own image
  mask: brain # or head
  b1_map: null # gives it a B1+ map, on voxels so many times larger
  b1_map_snr: 50
  bias: 0.1 # the images' shading beyond that of B1+ and B1−, as the standard deviation of its logarithm
  motion: 0.0 # mm, and as many degrees, by which the reference and the labels are off
  ramp: 0.0 # rad/mm of linear phase, as from an echo that is off centre
  pulsation: 0.0 # rad of phase error in the larger spaces of CSF
  window: 0.0 # the share of k-space that a filter tapers; 1 is Hamming's window
  zero_filling: 1.0 # the image has so many times the acquired voxels along x and y
  coils: null # receives with a helmet of so many loops, and combines them. `snr` is then their best
