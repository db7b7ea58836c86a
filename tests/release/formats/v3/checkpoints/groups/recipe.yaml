format_version: 3
model:
  architecture: time-tracker
  context_length: 48
  quantile_levels: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
  patch_length: 16
  output_patches: 2
  scored_patches: 3
  seasonal_periods: [12]
  normalization: running
  relative_loss: true
  flip_average: false
  interval_scale: 1.0
  hidden_size: 12
  num_hidden_layers: 2
  num_attention_heads: 2
  head_size: 7
  pre_norm: true
  expert_size: 5
  shared_experts: 1
  private_experts: 0
  experts_per_token: 1
  balance_rate: 0.001
  mixed_layers: 0
  max_neighbors: 8
  edge_ceiling: 0.9
  edge_temperature: 0.5
  gated_mixing: false
  graph_length: null
  graph_variates: 0
  known_graph: false
  lagged_graph: false
  neighbor_gain: 1.0
  head: steps
  head_layers: 2
  step_size: 7
  scored_steps: 24
  attended_length: null
  head_edition: 2
  group_layers: 1
data:
  windows:
  - context: 48
    horizon: 32
    batch_size: 4
    crop: 32
    variates: 2
    covariates: 3
  - context: 48
    horizon: 32
    batch_size: 4
    crop: 32
    variates: 1
    covariates: 0
  - context: 48
    horizon: 32
    batch_size: 4
    crop: 32
    variates: 3
    covariates: 0
  sources:
  - kind: synthetic
    weight: 1.0
    contexts: null
    path: null
    subset: null
    split: train
    revision: main
    pattern: null
    column: target
    reading: {}
    skip_corrupt: false
    validation_share: 0.1
    long_series: 16384
    max_missing: 0.5
    max_flat: 0.95
    mixup: 0.0
    flip: 0.0
    distort: 0.0
    couple: 1.0
    resample: 0.0
    resample_factors: [2, 3, 4]
    edition: 3
    undated: null
    leave_out: null
    covariates: null
    balance: null
  lanes: 2
  workers: 0
  buffer_megabytes: 128.0
  validation_batches: 1
  retries: 8
training:
  steps: 4
  time_limit: null
  seed: 0
  optimizer: adamw
  learning_rate: 0.001
  betas: [0.9, 0.95]
  weight_decay: 0.0
  clip_norm: 1.0
  average_decay: null
  schedule: cosine
  warmup_steps: 0
  decay_fraction: 0.2
  halve_every: null
  final_fraction: 0.0
  validate_every: null
  validate_at_start: false
  keep_best: false
  patience: null
  accumulation: 1
  precision: fp32
  compile: false
  activation_checkpointing: false
  save_every: null
  keep_saves: 2
  log_every: 1
  trackers: []
  progress: true
  project: null
  run_name: null
evaluation: null
