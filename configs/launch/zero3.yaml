# ZeRO 3 shards the optimizer's state, the gradients and the weights.
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
deepspeed_config:
  zero_stage: 3
  deepspeed_multinode_launcher: standard  # Start the same command on each node; needs no ssh.
num_machines: 1
num_processes: 2
use_cpu: false  # True would start a single process. Without a GPU the CPU is used anyway.
