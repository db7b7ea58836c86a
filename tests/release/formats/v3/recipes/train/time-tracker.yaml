# What `timeloom train --architecture time-tracker` does unless told otherwise.
format_version: 3
model:
  architecture: time-tracker
  quantile_levels: []
  patch_length: 16
  hidden_size: 32
  num_hidden_layers: 2
  num_attention_heads: 2
  head_size: 64
  expert_size: 32
  private_experts: 4
data:
  batch_size: 32
  max_variates: 64
  validation_windows: 512
training:
  steps: 600
  learning_rate: 3e-3
  warmup_steps: 20
  average_decay: 0.99
  validate_every: 200
  patience: 3
  save_every: 200
  log_every: 50
