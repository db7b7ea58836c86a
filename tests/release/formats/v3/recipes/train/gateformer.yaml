# What `timeloom train --architecture gateformer` does unless told otherwise. Chosen on validation parts.
format_version: 3
model:
  architecture: gateformer
  hidden_size: 64
  intermediate_size: 64
  num_attention_heads: 4
  patch_length: 16
  point_loss: mae
  relative_loss: false
data:
  batch_size: 32
  max_variates: 64
  validation_windows: 512
training:
  steps: 800
  learning_rate: 1e-3
  warmup_steps: 20
  average_decay: 0.99
  validate_every: 100
  patience: 2
  save_every: 200
  log_every: 50
