name: simplified
resamplings: 0 # extra trainings on half of the voxels; their spread gives conductivity_sd
