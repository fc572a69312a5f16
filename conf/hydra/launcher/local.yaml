# Runs the jobs of a sweep in parallel on this machine. The jobs share the cores.
defaults:
  - joblib

n_jobs: -1 # -1 runs one job on each core
batch_size: 1
