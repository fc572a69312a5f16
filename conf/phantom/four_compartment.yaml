# The paper's four-compartment box at 7 T. The paper gives no excitation, so we use a birdcage.
defaults:
  - /paper@paper: four_compartment

kind: voxels
snr: 50
published: εr 2.47 %, σ 4.01 %, |B1+| 0.24 % with simplified at SNR 50
frequency: 298.0e6
voxel_size: 6
source: {kind: birdcage, radius: 180, length: 300, legs: 8}
phase_kind: transmit
grid: [34, 34, 34]
keep: [32, 32, 32] # omits the outermost layer, whose finite differences cross the surface
shapes:
  - {kind: box, size: [102, 102, 204], centre: [-51, -51, 0], permittivity: 51, conductivity: 0.56}
  - {kind: box, size: [102, 102, 204], centre: [51, -51, 0], permittivity: 56, conductivity: 0.69}
  - {kind: box, size: [102, 102, 204], centre: [-51, 51, 0], permittivity: 65, conductivity: 0.84}
  - {kind: box, size: [102, 102, 204], centre: [51, 51, 0], permittivity: 76, conductivity: 1.02}
