name: helmholtz
phase_only: false # true ignores the magnitude, and gives σ alone
kernel: # of the Savitzky-Golay derivatives
  shape: ellipsoid # or cuboid, or cross
  semi_axes: [2, 2, 2] # voxels along x, y, z
  degree: 2
