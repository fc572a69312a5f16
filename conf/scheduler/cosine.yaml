_target_: torch.optim.lr_scheduler.CosineAnnealingLR
T_max: auto # auto stands for the run's steps, which several channels multiply
eta_min: 0.0
interval: step # Lightning's keys interval, frequency and monitor may stand here too
