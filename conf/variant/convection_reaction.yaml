defaults:
  - helmholtz # for the kernel
  - _self_

name: convection_reaction
phase_only: true # false solves the complex equation, and gives εr too
diffusion: 0.003 # rad
boundary_conductivity: auto # S/m; auto is the median that the measurement suggests
boundary_permittivity: auto
