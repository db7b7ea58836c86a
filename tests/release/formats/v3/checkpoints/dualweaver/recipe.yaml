format_version: 3
method: dualweaver
learning_rates: [0.01]
model: time-tracker
first_stage: null
first_stage_rates: []
loss: forecast
criterion: pinball
remainder: true
min_gain: 0.0
shrink: true
periods: 1
retrain: false
whole_past: false
cache_megabytes: 1024
data:
  context: 32
  horizon: 8
  split: 0.85,0.15,0
  min_context: null
  train_fraction: 1.0
  stride: 1
  validation_windows: 170
  standardize: true
  scored: []
  batch_size: 128
  epochs: null
  variate_fraction: 1.0
  max_variates: null
training:
  steps: 3
  time_limit: 480.0
  seed: 0
  optimizer: adamw
  learning_rate: 0.001
  betas: [0.9, 0.95]
  weight_decay: 0.001
  clip_norm: 1.0
  average_decay: 0.95
  schedule: cosine
  warmup_steps: 10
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
  progress: true
  project: null
  run_name: null
dualweaver:
  fusion: mlp
  hidden_size: null
  dropout: 0.1
  bound_weight: 1.0
  blocks: 2
  causal: true
  means: true
graph:
  mixed_layers: 2
  max_neighbors: 8
  lagged: false
  adjacency: null
lora:
  rank: 8
  alpha: 16.0
regression:
  covariates: true
  known: []
