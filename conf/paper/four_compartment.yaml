depth: 3
b1_fourier_scale: 40.0
ep_fourier_scale: null
residual_weight: 1.0e-8
steps: 30000
