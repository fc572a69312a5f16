# A body with three inclusions, inside a transmit array at 7 T. Lengths are in mm.
defaults:
  - /paper@paper: four_compartment

kind: voxels
snr: 400 # at the peak of the field, which is about four times the RMS field
frequency: 297.2e6
voxel_size: 4
channels: 8
source: {kind: loops, count: "${phantom.channels}", radius: 130, diameter: 100}
phase_kind: relative
grid: [42, 48, 36]
keep: [42, 48, 20]
shapes:
  - {kind: cylinder, size: [160, 184, 144], permittivity: 50, conductivity: 0.55}
  - {kind: cylinder, size: [44, 44, 144], centre: [-36, 28, 0], permittivity: 72, conductivity: 1.2}
  - {kind: cylinder, size: [40, 52, 144], centre: [38, 14, 0], permittivity: 40, conductivity: 0.32}
  - {kind: ellipsoid, size: [48, 44, 48], centre: [-4, -44, 4], permittivity: 64, conductivity: 0.9}
