name: solved
iterations: 40 # each stage of the fit may take up to four times this many L-BFGS steps
tolerance: 0.15 # a stage ends when a round changes the map by less than this many standard deviations
# Larger values give smoother maps. The value divides the anomalies' variances, which are estimated from
# the data. auto is 1.
smoothing: auto
permittivity: auto # the typical εr if no B1+ map measures it; auto takes that of brain or muscle
# head, body or auto. With body, a full-wave model gives the field on the boundary. auto decides by the
# body's width and fat content.
anatomy: auto
fit_ramp: true # fit a linear ramp in a transceive phase, as caused by an off-centre echo
discount_outliers: true # give less weight to outliers, such as pulsating CSF
uncertainty: true # store the uncertainty maps and `departure`; the tables always have intervals
estimate_bz: true # estimate Bz from the field's curvature along the bore, and include it
solver_iterations: 200 # the field solver fails if it needs more iterations than this
most_voxels: 2500000 # a body with more voxels is fitted on a coarser grid
blocks: [] # further unknowns, as module:Class. See docs/extending.md

priors: # each value is the standard deviation of a Gaussian prior on the quantity named
  contrast: 1.0 # a tissue's or region's σ divided by the mean σ; also each compartment's ln σ
  permittivity: 0.3 # a tissue's ln εr, beyond what follows from its σ
  anomaly: 1.5 # an anomaly's height divided by the mean σ. The data set this prior, up to this limit
  boundary: 0.1 # the boundary field's difference from the data, in rad or as a fraction of |B1+|
  b1_map_boundary: 0.02 # replaces `boundary` for |B1+| from a coarse B1+ map, which is smoothed first
  common_phase: 0.3 # each term of the phase polynomial that transmit channels share, in rad
  ramp: 5.0 # the mean slope of the transmit phase over the body, in rad/m
  receive: 0.005 # each harmonic of the phase difference between a virtual coil and a body coil, in rad
  body_model: 0.01 # each term that corrects a body's full-wave model, in rad or as a fraction
  motion: 0.002 # the shift of the anatomical image and the labels in one round, in m
