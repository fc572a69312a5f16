# Submits the jobs of a sweep as one SLURM job array. Set a key as hydra.launcher.partition=...
defaults:
  - submitit_slurm # also has account, qos, gres, constraint, array_parallelism, ...

partition: null # null is the cluster's default
timeout_min: 30
cpus_per_task: 2
gpus_per_node: null
mem_gb: 8
tasks_per_node: 1 # keep 1 even with several devices: the task starts the other processes
signal_delay_s: 90 # seconds before the time limit at which a job saves a checkpoint and is requeued
max_num_timeout: 20 # the most requeues at the time limit; pre-emptions do not count
# Shell commands that run before each job. Keep the export, because some clusters do not bind a job to
# its cores.
setup:
  - export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
