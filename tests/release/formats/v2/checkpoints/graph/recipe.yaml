format_version: 2
method: graph
learning_rates: [0.01]
model: TimeTrackerModel
first_stage: null
first_stage_rates: []
loss: forecast
criterion: mse
min_gain: 0.0
periods: 1
retrain: true
whole_past: false
cache_megabytes: 1024
data:
  context: 32
  horizon: 8
  split: 0.7,0.1,0.2
  min_context: null
  train_fraction: 1.0
  stride: 1
  validation_windows: 48
  standardize: true
  scored: []
  batch_size: 8
  epochs: null
  variate_fraction: 1.0
  max_variates: null
training:
  steps: 12
  time_limit: null
  seed: 0
  optimizer: adamw
  learning_rate: 0.001
  betas: [0.9, 0.95]
  weight_decay: 0.001
  clip_norm: 1.0
  average_decay: 0.95
  schedule: cosine
  warmup_steps: 0
  decay_fraction: 0.2
  halve_every: null
  final_fraction: 0.0
  validate_every: 40
  validate_at_start: false
  keep_best: true
  patience: 2
  accumulation: 1
  precision: fp32
  compile: false
  activation_checkpointing: false
  save_every: 100
  keep_saves: 1
  log_every: 25
  trackers: []
  progress: false
dualweaver:
  fusion: mlp
  hidden_size: null
  dropout: 0.1
  bound_weight: 1.0
  blocks: 1
  causal: false
graph:
  mixed_layers: 2
  max_neighbors: 8
  lagged: true
  adjacency: null
lora:
  rank: 8
  alpha: 16.0
regression:
  covariates: true
  known: []
  leaders: false
  sources: 8
  min_gain: 0.03
