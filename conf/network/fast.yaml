units: dimensionless # lengths in 1/k, with k estimated from the measurement
bounded: true # εr ≥ 1 and σ ≥ 0
sharpen: true # narrow rises between two plateaus become steps
b1:
  _target_: null # any torch.nn.Module, called with (inputs, outputs) and the keys below
  width: 64
  depth: 3
  fourier_scale: 0.4
ep:
  _target_: null
  width: 32
  depth: 3
  fourier_scale: null
