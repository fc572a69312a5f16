name: solved
iterations: 40 # the budget: each stage of the fit may take four times so many steps of L-BFGS
tolerance: 0.15 # a stage ends when a round moves the map by less, in standard deviations
smoothing: auto # divides the variances of the anomalies, which come from the data; auto is 1
permittivity: auto # the typical εr, where no B1+ map measures it; auto is brain's or muscle's
anatomy: auto # head, or body for a full-wave model of the field's boundary; auto goes by width and fat
fit_ramp: true # fit a linear ramp of a transceive phase, as an echo that is off centre leaves
discount_outliers: true # such as pulsing CSF
uncertainty: true # store the maps of it, and `departure`. The tables have their intervals in any case
estimate_bz: true # allow for the Bz that goes with the field's curvature along the bore
solver_iterations: 200 # after which a solve for the field counts as failed
most_voxels: 2500000 # a larger body is fitted on a coarser grid
blocks: [] # further unknowns, as module:Class. See docs/extending.md

priors: # the standard deviations of Gaussian priors
  contrast: 1.0 # of a tissue's or a region's σ over the mean σ, and of the logarithm of each level
  permittivity: 0.3 # of a tissue's ln εr, beyond what follows from its σ
  anomaly: 1.5 # the most that the data may give a bump's height, over the mean σ
  boundary: 0.1 # of the field on the boundary about the data, in rad or as a share of the magnitude
  b1_map_boundary: 0.02 # the same for a magnitude from a coarse B1+ map, which is smoothed first
  common_phase: 0.3 # rad, of each term of the polynomial that transmit channels share
  ramp: 5.0 # rad/m, of the transmit field's mean slope over the body
  receive: 0.005 # rad, of each harmonic by which a virtual coil's phase differs from a body coil's
  body_model: 0.01 # in rad or as a share, of each term that corrects a body's full-wave model
  motion: 0.002 # m, of the guides' shift in one round
