name: wandb
mode: offline # online uploads the configuration, the losses, the metrics and the figures
project: pifon
entity: null
