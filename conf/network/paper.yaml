units: si # lengths in m, and the field over its peak
bounded: false
b1:
  _target_: null # any torch.nn.Module, called with (inputs, outputs) and the keys below
  width: 128
  depth: ${phantom.paper.depth}
  fourier_scale: ${phantom.paper.b1_fourier_scale}
ep:
  _target_: null
  width: 128
  depth: ${phantom.paper.depth}
  fourier_scale: ${phantom.paper.ep_fourier_scale}
