name: wandb
mode: offline # online uploads the configuration, the losses, the metrics and the figures; or disabled
project: ${oc.env:WANDB_PROJECT,pifon}
entity: null
group: null # default in a sweep: its folder and the keys that vary
run_name: null # default: the run's folder, or in a sweep the values that vary
