snr: ${phantom.snr} # peak |B1+| over the standard deviation of the real and of the imaginary part; null adds none
missing: 0.0 # fraction of the voxels that is dropped at random
