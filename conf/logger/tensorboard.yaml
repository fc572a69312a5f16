_target_: lightning.pytorch.loggers.TensorBoardLogger # or any other Lightning logger
save_dir: null # default: the run's folder
name: tensorboard
version: "" # so that a resumed run adds to the same log
default_hp_metric: false
