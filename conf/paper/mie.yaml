# The published settings, used by `network=paper schedule=paper`. Fourier scales are in 1/m.
depth: 3
b1_fourier_scale: 2.0
ep_fourier_scale: null
residual_weight: 1.0e-4
steps: 120000
