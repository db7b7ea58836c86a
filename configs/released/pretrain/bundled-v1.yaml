# The model that ships as bundled-v1. `make corpus DATA=...` writes data/bundled for it.
format_version: 1
model:
  base: time-tracker-mini
  interval_scale: 1.1  # Chosen on the validation suite: real series surprise more than synthetic ones.
data:
  lanes: 2
  buffer_megabytes: 64
  validation_batches: 2
  windows:
    - {context: 2048, horizon: 768, batch_size: 32}
    - {context: 2048, horizon: 768, batch_size: 32}
    - {context: 160, horizon: 32, batch_size: 384}
  sources:
    - {kind: synthetic, weight: 0.85, flip: 0.3}
    - kind: files
      path: data/bundled/long
      weight: 0.15
      contexts: [2048]
      validation_share: 0
      mixup: 0.5
      flip: 0.3
      resample: 0.15
    - kind: files
      path: data/bundled/short
      weight: 0.12
      contexts: [160]
      validation_share: 0
      mixup: 0.5
      flip: 0.2
training:
  steps: null
  time_limit: 7200
  optimizer: muon
  learning_rate: 3e-3
  weight_decay: 0.05
  schedule: trapezoid
  warmup_steps: 60
  decay_fraction: 0.7
  compile: true
  save_every: 300
  validate_every: 900
  log_every: 30
