units: si # lengths are in m, and the field is divided by its peak
bounded: false
b1:
  # null is the built-in network. Any torch.nn.Module gets (inputs, outputs) and the keys below.
  _target_: null
  width: 128
  depth: ${phantom.paper.depth}
  fourier_scale: ${phantom.paper.b1_fourier_scale}
ep:
  _target_: null
  width: 128
  depth: ${phantom.paper.depth}
  fourier_scale: ${phantom.paper.ep_fourier_scale}
