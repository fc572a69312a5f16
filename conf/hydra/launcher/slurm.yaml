# The jobs of a sweep as one SLURM job array. Set a key as hydra.launcher.partition=...
defaults:
  - submitit_slurm # also has account, qos, gres, constraint, array_parallelism, ...

partition: null # the cluster's default
timeout_min: 30
cpus_per_task: 2
gpus_per_node: null
mem_gb: 8
tasks_per_node: 1 # also with several devices: the task starts the other ranks itself
signal_delay_s: 90 # before the time limit, to save a checkpoint and requeue
max_num_timeout: 20 # requeues at the time limit; those after pre-emption are not counted
setup: # shell lines before each job. Keep this one: not every cluster binds a job to its cores
  - export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
