# @package _global_
callbacks:
  early_stopping:
    _target_: lightning.pytorch.callbacks.EarlyStopping
    monitor: val/misfit
    patience: 10 # in epochs, each of 50 steps
    min_delta: 0.0

schedule:
  validation: 0.1
