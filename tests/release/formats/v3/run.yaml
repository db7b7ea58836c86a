format_version: 3
model:
  architecture: time-tracker
  context_length: 48
  patch_length: 16
  output_patches: 2
  hidden_size: 12
  num_hidden_layers: 2
  num_attention_heads: 2
  head_size: 7
  expert_size: 5
  private_experts: 9
  seasonal_periods: [12]
data:
  windows:
  - context: 48
    horizon: 32
    batch_size: 4
  sources:
  - kind: synthetic
  validation_batches: 1
training:
  steps: 6
  log_every: 1
  trackers: []
  save_every: 4
  average_decay: 0.9
