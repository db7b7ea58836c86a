# The billion-parameter Time Tracker on BLAST (Shao et al. 2025), streamed from the Hub, for 64 GPUs.
# The settings are a starting point: no run of this size has tuned them.
format_version: 1
model: time-tracker-large
data:
  lanes: 64
  windows:
    # A row of BLAST has 4,096 points.
    - {context: 3840, horizon: 256, batch_size: 1024}
  sources:
    # For a copy on disk, in shards or merged, add its path.
    - {kind: blast, mixup: 0.5, flip: 0.5}
  validation_batches: 2
training:
  steps: 40000
  learning_rate: 3e-4
  weight_decay: 0.1
  schedule: trapezoid
  warmup_steps: 2000
  precision: bf16
  validate_every: 1000
  save_every: 1000
