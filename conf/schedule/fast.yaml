steps: 1600
array_steps: 2 # several transmit channels take so many times the steps
optimizer: soap
learning_rate: 2.5e-2
decay: linear # 30 steps of warm-up, then down to zero over the last 70 %
measured_batch: 1536 # null takes every voxel
collocation_batch: 384
jitter: true # move collocation points within their voxels
binning: true # average measured voxels where the field is oversampled
rim_weight: 0.1 # of the mask's outermost voxels, which are partly air
data_only: 0.1 # fraction of the steps that fit the measurement alone
residual_weight: auto # auto follows the estimated noise: see docs/method.md
residual_corner: 0.01 # of the pseudo-Huber loss; null squares the residual
variation_weight: auto
variation_start: 0.03 # share of that weight at first, or for a complex field in `generalized` its cube root
variation_corner: 0.3 # steeper slopes count as edges, and cost little more; null is plain TV
relieve_edges: true # in the second half, the equation counts less where the properties have an edge
finishing: 0.4 # `generalized` on B1+ with its transmit phase goes on through solved fields, for so many times the steps
validation: 0.0 # share of the measured voxels that is held out, and scored as val/misfit
loss_weights: {} # by name, for losses of your own; one that is not listed has a weight of 1
