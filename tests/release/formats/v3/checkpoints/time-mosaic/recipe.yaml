format_version: 3
model:
  architecture: time-mosaic
  context_length: 32
  quantile_levels: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
  prediction_length: 8
  point_loss: mae
  relative_loss: false
  hidden_size: 8
  intermediate_size: 32
  num_attention_heads: 2
  dropout: 0.0
  patch_sizes: [8, 16, 32]
  classifier_size: 64
  gumbel_temperature: 0.5
  budget_weight: 0.01
  budget_shares: null
  position_encoding: sinusoidal
  segment_length: null
  prompt_tokens: 4
  num_hidden_layers: 1
  channel_strategy: CI+
  seasonal_periods: [7]
  normalization: z-score
  revin_variates: 1
  calendar: []
data:
  context: 32
  horizon: 8
  split: 0.7,0.1,0.2
  min_context: null
  train_fraction: 1.0
  stride: 1
  validation_windows: 512
  standardize: true
  scored: []
  batch_size: 16
  epochs: null
  variate_fraction: 1.0
  max_variates: 64
training:
  steps: 3
  time_limit: null
  seed: 0
  optimizer: muon
  learning_rate: 0.004
  betas: [0.9, 0.95]
  weight_decay: 0.1
  clip_norm: 1.0
  average_decay: 0.99
  schedule: cosine
  warmup_steps: 20
  decay_fraction: 0.2
  halve_every: null
  final_fraction: 0.0
  validate_every: 20
  validate_at_start: false
  keep_best: false
  patience: 3
  accumulation: 1
  precision: fp32
  compile: false
  activation_checkpointing: false
  save_every: 400
  keep_saves: 2
  log_every: 50
  trackers: []
  progress: true
  project: null
  run_name: null
criterion: mse
encoder: null
frozen_encoder: null
files:
- variates: 2
  rows: 240
  sha256: ad106abf778236c7
