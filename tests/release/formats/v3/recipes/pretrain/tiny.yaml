# A small Time Tracker on synthetic series: a few minutes on a CPU, with nothing to download.
format_version: 3
model: time-tracker-tiny
data:
  lanes: 2
  windows:
    - {context: 512, horizon: 128, batch_size: 16}
    - {context: 256, horizon: 32, batch_size: 16, covariates: 2}
    - {context: 128, horizon: 32, batch_size: 48}
    - {context: 128, horizon: 32, batch_size: 16, variates: 2}
  sources:
    - {kind: synthetic, edition: 3, flip: 0.08, undated: 0.3}
training:
  steps: 500
  time_limit: 280
  optimizer: muon
  learning_rate: 2.4e-3
  weight_decay: 0.05
  schedule: trapezoid
  warmup_steps: 30
  decay_fraction: 0.5
  validate_every: 250
  save_every: 250
