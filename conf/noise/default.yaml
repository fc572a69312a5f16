# Peak |B1+| divided by the noise's standard deviation in each of the real and imaginary parts. null
# adds no noise.
snr: ${phantom.snr}
missing: 0.0 # the fraction of voxels that is dropped at random
