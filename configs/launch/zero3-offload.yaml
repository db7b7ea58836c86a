# ZeRO 3, with the optimizer's state and the weights in the host's memory.
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
deepspeed_config:
  zero_stage: 3
  offload_optimizer_device: cpu
  offload_param_device: cpu
  deepspeed_multinode_launcher: standard  # Start the same command on each node; needs no ssh.
num_machines: 1
num_processes: 2
use_cpu: false  # True would start a single process. Without a GPU the CPU is used anyway.
