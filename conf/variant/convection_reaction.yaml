defaults:
  - helmholtz # provides the `kernel` keys
  - _self_

name: convection_reaction
phase_only: true # false solves the complex equation, and gives εr too
diffusion: 0.003 # rad
# S/m; auto is the median σ estimated from the scan.
boundary_conductivity: auto
boundary_permittivity: auto
