defaults:
  - _self_
  - phantom: mie
  - variant: auto
  - network: fast
  - schedule: fast
  - noise: default
  - logger: wandb
  - optimizer: null # default: schedule.optimizer
  - scheduler: null # default: schedule.decay
  - callbacks: null
  - experiment: null
  - override hydra/job_logging: none

format_version: 1
seed: 0
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false # true replaces another run's result in output_dir
save_mat: false # also write result.mat
objective: null # the metric that a sweeper minimises, such as pnae/conductivity; default: val/misfit

trainer: # arguments of lightning.Trainer; add others as +trainer.key=value
  accelerator: auto # a CUDA GPU if there is one, or else the CPU
  devices: 1
  strategy: auto
  log_every_n_steps: 25

hydra:
  output_subdir: null # run.json holds the configuration
  job:
    name: pifon
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
    subdir: ${pifon_job:} # named by the swept values, so that a repeated sweep finds the job again
  callbacks:
    planner:
      _target_: pifon.sweep.launch.Planner
