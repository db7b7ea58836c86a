# A small TimeMosaic on synthetic series: a few minutes on two CPU cores, with nothing to download.
format_version: 3
model: time-mosaic-tiny
data:
  lanes: 2
  windows:
    - {context: 256, horizon: 96, batch_size: 128, crop: 128}
  sources:
    - {kind: synthetic, weight: 1.0}
training:
  steps: 2000
  time_limit: 280
  learning_rate: 2e-3
  weight_decay: 0.01
  schedule: trapezoid
  warmup_steps: 30
  decay_fraction: 0.4
  validate_every: 500
  save_every: 500
