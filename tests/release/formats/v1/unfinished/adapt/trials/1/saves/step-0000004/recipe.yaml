format_version: 1
method: lora
model: 980786969ea1f299
first_stage: null
loss: forecast
criterion: mse
min_gain: 0.0
cache_megabytes: 1024
data:
  context: 32
  horizon: 8
  split: 0.7,0.1,0.2
  min_context: null
  train_fraction: 1.0
  stride: 1
  validation_windows: 256
  standardize: true
  scored: []
  batch_size: 8
  epochs: null
  variate_fraction: 1.0
  max_variates: null
training:
  steps: 8
  time_limit: null
  seed: 0
  optimizer: adamw
  learning_rate: 0.001
  betas: [0.9, 0.95]
  weight_decay: 0.001
  clip_norm: 1.0
  average_decay: 0.97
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
  save_every: 4
  keep_saves: 1
  log_every: 25
  trackers: []
  progress: true
dualweaver:
  fusion: mlp
  hidden_size: null
  dropout: 0.1
  bound_weight: 1.0
graph:
  mixed_layers: 2
  max_neighbors: 8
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
columns: [sales, visits]
files:
- variates: 2
  rows: 240
  sha256: 948b0577d3c84865
