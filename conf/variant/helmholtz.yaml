name: helmholtz
phase_only: false # true ignores the B1+ map, and gives only σ
kernel: # of the Savitzky-Golay derivatives
  shape: ellipsoid # or cuboid, or cross
  semi_axes: [2, 2, 2] # voxels along x, y, z
  degree: 2
