format_version: 3
method: lora
first_stage: null
loss: forecast
criterion: pinball
remainder: true
min_gain: 0.0
shrink: true
whole_past: false
cache_megabytes: 1024
data:
  context: 32
  horizon: 8
  split: 0.85,0.15,0
  min_context: null
  train_fraction: 1.0
  stride: 1
  validation_windows: 256
  standardize: true
  scored: []
  batch_size: 128
  epochs: null
  variate_fraction: 1.0
  max_variates: null
training:
  steps: 3
  time_limit: null
  seed: 0
  optimizer: adamw
  learning_rate: 0.003
  betas: [0.9, 0.95]
  weight_decay: 0.001
  clip_norm: 1.0
  average_decay: 0.95
  schedule: cosine
  warmup_steps: 10
  decay_fraction: 0.2
  halve_every: null
  final_fraction: 0.0
  validate_every: 20
  validate_at_start: false
  keep_best: true
  patience: 2
  accumulation: 1
  precision: fp32
  compile: false
  activation_checkpointing: false
  save_every: 2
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
  blocks: 1
  causal: false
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
model: c72cf3285fb0141f
columns: [sales, price]
files:
- variates: 2
  rows: 240
  sha256: e02035f90da013a5
