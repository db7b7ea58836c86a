# What `timeloom train --architecture patchtst` does unless told otherwise.
format_version: 3
model:
  architecture: patchtst
  hidden_size: 16
  intermediate_size: 64
  num_attention_heads: 2
  num_hidden_layers: 2
  patch_length: 16
  patch_stride: 8
  point_loss: mae
  relative_loss: false
data:
  batch_size: 32
  max_variates: 64
  validation_windows: 512
training:
  steps: 2400
  learning_rate: 4e-3
  warmup_steps: 20
  average_decay: 0.99
  validate_every: 200
  patience: 3
  save_every: 200
  log_every: 50
