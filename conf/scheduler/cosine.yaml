_target_: torch.optim.lr_scheduler.CosineAnnealingLR
T_max: auto # auto is the run's number of steps, which is larger with several transmit channels
eta_min: 0.0
interval: step # you may also set Lightning's keys frequency and monitor here
