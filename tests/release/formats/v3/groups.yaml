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
  private_experts: 0
  seasonal_periods: [12]
  head: steps
  head_edition: 2
  group_layers: 1
  step_size: 7
data:
  windows:
  - context: 48
    horizon: 32
    batch_size: 4
    variates: 2
    covariates: 3
  - context: 48
    horizon: 32
    batch_size: 4
  - context: 48
    horizon: 32
    batch_size: 4
    variates: 3
  sources:
  - kind: synthetic
    edition: 3
  validation_batches: 1
training:
  steps: 4
  log_every: 1
  trackers: []
