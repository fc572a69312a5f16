units: si # lengths in m, and the field over its peak
bounded: false
b1:
  width: 128
  depth: ${phantom.paper.depth}
  fourier_scale: ${phantom.paper.b1_fourier_scale}
ep:
  width: 128
  depth: ${phantom.paper.depth}
  fourier_scale: ${phantom.paper.ep_fourier_scale}
