units: dimensionless # lengths are in 1/k, where the wavenumber k is estimated from the scan
bounded: true # keep εr ≥ 1 and σ ≥ 0
sharpen: true # turn a narrow transition between two uniform regions into a step
b1:
  # null is the built-in network. Any torch.nn.Module gets (inputs, outputs) and the keys below.
  _target_: null
  width: 64
  depth: 3
  fourier_scale: 0.4
ep:
  _target_: null
  width: 32
  depth: 3
  fourier_scale: null
