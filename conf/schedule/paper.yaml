steps: ${phantom.paper.steps}
optimizer: adam
learning_rate: 1.0e-3
decay: stepped # the learning rate is divided by 10 after each third of the steps
measured_batch: null
collocation_batch: null
jitter: false
binning: false
rim_weight: 1.0
data_only: 0.0
residual_weight: ${phantom.paper.residual_weight}
residual_corner: null
variation_weight: 0.0
variation_start: 1.0
variation_corner: null
validation: 0.0 # the fraction of measured voxels that is held out and scored as val/misfit
loss_weights: {} # weights of your own losses, by name; an unlisted loss has the weight 1
