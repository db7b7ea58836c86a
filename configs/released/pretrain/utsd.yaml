# Time Tracker on UTSD (Liu et al. 2024), streamed from the Hub, for one node of 8 GPUs.
# The settings are a starting point: no run of this size has tuned them.
format_version: 1
model: time-tracker-base
data:
  lanes: 8
  windows:
    - {context: 4096, horizon: 256, batch_size: 256}
    - {context: 512, horizon: 256, batch_size: 1024}
  sources:
    # Sizes: UTSD-1G, UTSD-2G, UTSD-4G, UTSD-12G. For a copy on disk, add its path.
    - {kind: utsd, subset: UTSD-12G, weight: 0.8, mixup: 0.3, flip: 0.5, resample: 0.2}
    - {kind: synthetic, weight: 0.2, validation_share: 0}
  buffer_megabytes: 512
  validation_batches: 2
training:
  steps: 20000
  learning_rate: 5e-4
  weight_decay: 0.1
  schedule: trapezoid
  warmup_steps: 1000
  precision: bf16
  validate_every: 1000
  save_every: 1000
