depth: 6
b1_fourier_scale: 40.0
ep_fourier_scale: 2.0
residual_weight: 1.0e-8
steps: 120000
