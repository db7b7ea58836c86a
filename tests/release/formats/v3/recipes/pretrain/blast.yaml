# The bundled design at a billion parameters, on BLAST (Shao et al. 2025) streamed from the Hub, for 64 GPUs.
# The rate follows the width (docs/time-tracker.md#recipes). No run of this size has tuned the settings.
format_version: 3
model: time-tracker-large
data:
  lanes: 64
  workers: 1
  windows:
    - {context: 2560, horizon: 1536, batch_size: 2048}  # A row of BLAST has 4,096 points.
    - {context: 128, horizon: 24, batch_size: 8192, variates: 4}
    - {context: 2048, horizon: 720, batch_size: 2048, covariates: 5}
    - {context: 128, horizon: 36, batch_size: 32768}
    - {context: 1024, horizon: 720, batch_size: 1024, variates: 4}
    - {context: 256, horizon: 32, batch_size: 16384, covariates: 4}
    - {context: 8192, horizon: 720, batch_size: 2048}
  sources:
    # For a copy on disk, in shards or merged, add its path.
    - {kind: blast, weight: 0.7, mixup: 0.2, flip: 0.1}
    # BLAST has no time stamps, so only these teach the calendar.
    - {kind: synthetic, edition: 3, weight: 0.3, flip: 0.08, validation_share: 0}
  validation_batches: 1
training:
  steps: 40000
  precision: bf16
  optimizer: muon
  learning_rate: 5.3e-4
  weight_decay: 0.1
  schedule: trapezoid
  warmup_steps: 1000
  decay_fraction: 0.4
  validate_every: 1000
  save_every: 1000
  log_every: 35
