name: solved
iterations: 40 # scales the fit, whose rounds take about twice so many steps of L-BFGS in all
smoothing: auto # divides the deviations' variances, which come from the data; auto is 1
permittivity: auto # the typical εr, where no B1+ map measures it; auto is brain tissue's
fit_ramp: true # fit a linear ramp of a transceive phase, as an echo that is off centre leaves
discount_outliers: true # such as pulsing CSF
uncertainty: true # store the maps of it, and `departure`. The tables have their intervals in any case
estimate_bz: true # allow for the Bz that goes with the field's curvature along the bore
solver_iterations: 200 # after which a solve for the field counts as failed
most_voxels: 2500000 # a larger body is fitted on a coarser grid
