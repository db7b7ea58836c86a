# What `timeloom train --architecture time-mosaic` does unless told otherwise. Chosen on validation parts.
format_version: 3
model:
  architecture: time-mosaic
  hidden_size: 32
  intermediate_size: 32
  num_attention_heads: 2
  point_loss: mae
  relative_loss: false
data:
  batch_size: 16
  max_variates: 64
  validation_windows: 512
training:
  steps: 1600
  optimizer: muon
  learning_rate: 4e-3
  weight_decay: 0.1
  warmup_steps: 20
  average_decay: 0.99
  validate_every: 400
  patience: 3
  save_every: 400
  log_every: 50
