# What `timeloom adapt --method graph` does unless told otherwise.
format_version: 2
method: graph
learning_rates: [2e-4, 2e-3]
regression:
  leaders: true
data:
  batch_size: 16
  validation_windows: 256
training:
  steps: 600
  time_limit: 480
  warmup_steps: 10
  weight_decay: 1e-3
  average_decay: 0.97
  validate_every: 50
  patience: 2
  save_every: 100
  keep_saves: 1
  log_every: 25
  trackers: []
