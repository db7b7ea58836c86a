# A small Time Tracker on synthetic series: a few minutes on a CPU, with nothing to download.
format_version: 1
model: time-tracker-tiny
data:
  lanes: 2
  windows:
    - {context: 512, horizon: 128, batch_size: 64}
  sources:
    - {kind: synthetic, flip: 0.3}
training:
  steps: 800
  time_limit: 280
  learning_rate: 3e-3
  weight_decay: 0.01
  schedule: trapezoid
  warmup_steps: 30
  decay_fraction: 0.5
  validate_every: 200
  save_every: 200
