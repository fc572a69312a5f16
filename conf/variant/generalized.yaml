name: generalized
