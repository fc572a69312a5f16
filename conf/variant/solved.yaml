name: solved
iterations: 40 # of L-BFGS, in a stage of the fit
smoothing: auto # the prior's weight; auto chooses it on held-out voxels, or is 1 with guidance
estimate_bz: true # allow for the Bz that goes with the field's curvature along the bore
solver_iterations: 200 # after which a solve for the field counts as failed
most_voxels: 600000 # a larger body is fitted on a coarser grid
