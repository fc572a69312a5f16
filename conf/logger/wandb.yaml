name: wandb
mode: offline # or disabled, or online, which uploads the configuration, losses, metrics and figures
project: ${oc.env:WANDB_PROJECT,pifon}
entity: null
group: null # default in a sweep: the sweep's folder and the swept keys
run_name: null # default: the run's folder, or in a sweep the swept values
