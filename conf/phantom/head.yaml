# A generated head with published tissue values, and a full-wave field. Lengths are in mm.
defaults:
  - /paper@paper: cylinder

kind: head
snr: 100
seed: 0 # the random seed of the anatomy
frequency: 128.0e6 # Hz, from 63e6 to 300e6
voxel_size: 2.5
slices: 21 # the number of central slices that are measured
source: {kind: birdcage, radius: 150, length: 240, legs: 8}
phase_kind: transceive
labels: false # true gives the reconstruction the tissue labels
reference: false # true gives the reconstruction a T1-like anatomical image
lesion: null # such as {diameter: 30, centre: [32, 20, 0], permittivity: 70, conductivity: 1.0}
tissue_spread: 0.0 # the tissue values differ at random from the published values by about this fraction

acquisition: # simulates a scanner. If `contrast` is null, the scan is ideal and these keys are ignored
  contrast: null # bssfp, spin_echo or t1. `snr` is then the SNR of white matter in the magnitude image
  refinement: 2 # the simulation's voxels are smaller than the scan's by this factor
  image: true # true gives the reconstruction the magnitude image
  mask: brain # or head
  b1_map: null # a number adds a B1+ map, whose voxels are larger than the scan's by this factor
  b1_map_snr: 50
  bias: 0.1 # the standard deviation of the logarithm of the images' shading, beyond B1+ and B1−
  motion: 0.0 # the shift in mm, and rotation in degrees, of the anatomical image and the labels
  ramp: 0.0 # a linear phase in rad/mm, as from an off-centre echo
  pulsation: 0.0 # the phase error in the larger CSF spaces, in rad
  window: 0.0 # the fraction of k-space that a filter tapers; 1 is a Hamming window
  zero_filling: 1.0 # multiplies the number of voxels along x and y
  # The number of loops in a receive helmet, whose images are combined. `snr` is then the SNR of their
  # best combination. With coils, the reconstruction always gets the magnitude image, whatever `image`
  # says.
  coils: null
