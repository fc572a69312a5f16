# The keys of a phantom of your own: see docs/phantoms.md. Lengths are in mm.
defaults:
  - /paper@paper: cylinder

kind: voxels
snr: 100
frequency: 128.0e6 # Hz
voxel_size: 4 # one number, or [x, y, z]
source:
  kind: birdcage # or rotating, plane_wave or loops
phase_kind: transmit # or transceive; or relative, for loops
keep: null # the number of central voxels that are measured, as [x, y, z]; null is all
grid: null # the number of voxels, as [x, y, z]; used with `shapes`
shapes: []
labels: null # a label image, in place of `shapes`; needs the table `tissues`
axes: xyz
tissues: null
