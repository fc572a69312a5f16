_target_: torch.optim.AdamW
lr: ${schedule.learning_rate}
weight_decay: 1.0e-4
