# The jobs of a sweep side by side on this machine, each with its share of the cores.
defaults:
  - joblib

n_jobs: -1 # one for each core
batch_size: 1
