# The bundled design on UTSD (Liu et al. 2024), streamed from the Hub, for one node of 8 GPUs.
# The rate follows the width (docs/time-tracker.md#recipes). No run of this size has tuned the settings.
format_version: 3
model: time-tracker-base
data:
  lanes: 8
  workers: 1
  windows:
    - {context: 4096, horizon: 3072, batch_size: 512}
    - {context: 128, horizon: 24, batch_size: 2048, variates: 4}
    - {context: 2048, horizon: 720, batch_size: 512, covariates: 5}
    - {context: 128, horizon: 36, batch_size: 8192}
    - {context: 1024, horizon: 720, batch_size: 256, variates: 4}
    - {context: 256, horizon: 32, batch_size: 4096, covariates: 4}
    - {context: 8192, horizon: 720, batch_size: 512}
  sources:
    # Sizes: UTSD-1G, UTSD-2G, UTSD-4G, UTSD-12G. For a copy on disk, add its path.
    - {kind: utsd, subset: UTSD-12G, weight: 0.7, mixup: 0.2, flip: 0.1, resample: 0.2, undated: 0.15}
    - {kind: synthetic, edition: 3, weight: 0.3, flip: 0.08, undated: 0.3, validation_share: 0}
  buffer_megabytes: 512
  validation_batches: 1
training:
  steps: 20000
  precision: bf16
  optimizer: muon
  learning_rate: 6.7e-4
  weight_decay: 0.1
  schedule: trapezoid
  warmup_steps: 500
  decay_fraction: 0.4
  validate_every: 1000
  save_every: 1000
  log_every: 35
