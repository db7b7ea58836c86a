# What every method of `timeloom adapt` does, unless its own file here says otherwise.
format_version: 3
learning_rates: [1e-3]
data:
  split: 0.85,0.15,0
  validation_windows: 256
training:
  steps: 300
  time_limit: 480
  warmup_steps: 10
  weight_decay: 1e-3
  average_decay: 0.95
  validate_every: 40
  patience: 2
  save_every: 100
  keep_saves: 1
  log_every: 25
  trackers: []
