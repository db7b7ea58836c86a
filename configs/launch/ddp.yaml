# PyTorch's DistributedDataParallel: every process holds everything. Needs no DeepSpeed.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU  # Also for CPUs, where MULTI_CPU would need MPI to start the processes.
num_machines: 1
num_processes: 2
use_cpu: false
