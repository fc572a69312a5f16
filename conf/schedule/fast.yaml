steps: 1600
array_steps: 2 # multiplies the steps if the scan has several transmit channels
optimizer: soap
learning_rate: 2.5e-2
decay: linear # 30 steps of warm-up, then down to zero over the last 70 %
measured_batch: 1536 # measured voxels in each step; null takes every voxel
collocation_batch: 384
jitter: true # move collocation points within their voxels
binning: true # average measured voxels where the field is oversampled
rim_weight: 0.1 # the weight of the mask's outermost voxels, which are partly air
data_only: 0.1 # the fraction of the steps, at the start, that fit only the measurement
residual_weight: auto # auto follows the estimated noise: see docs/method.md
residual_corner: 0.01 # the corner of the pseudo-Huber loss; null squares the residual
variation_weight: auto
# The fraction of variation_weight that applies at the first step. For a complex field, `generalized`
# uses the cube root of this fraction.
variation_start: 0.03
# Steeper slopes count as edges, and add little to the penalty. null gives plain total variation.
variation_corner: 0.3
relieve_edges: true # in the second half of the training, give the equation less weight at edges
# The length of the finish, as a fraction of `steps`: see docs/method.md. The finish applies only to
# `generalized`, with a B1+ map and a transmit phase.
finishing: 0.4
validation: 0.0 # the fraction of measured voxels that is held out and scored as val/misfit
loss_weights: {} # weights of your own losses, by name; an unlisted loss has the weight 1
