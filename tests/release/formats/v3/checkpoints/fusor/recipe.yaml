format_version: 3
members: [linear, ./graph, gateformer/, seasonal-naive]
zoo:
  gateformer:
    architecture: gateformer
    method: null
    base: bundled
    steps: 2400
    overrides:
      training.optimizer: muon
      training.learning_rate: 0.004
      training.validate_every: 200
  time-mosaic:
    architecture: time-mosaic
    method: null
    base: bundled
    steps: 2400
    overrides:
      data.batch_size: 32
      training.patience: 2
  patchtst:
    architecture: patchtst
    method: null
    base: bundled
    steps: null
    overrides: {}
  patchtsmixer:
    architecture: patchtsmixer
    method: null
    base: bundled
    steps: null
    overrides: {}
  bundled-head:
    architecture: null
    method: head
    base: bundled
    steps: null
    overrides: {}
  bundled-lora:
    architecture: null
    method: lora
    base: bundled
    steps: null
    overrides: {}
  bundled-full:
    architecture: null
    method: full
    base: bundled
    steps: null
    overrides: {}
  bundled-graph:
    architecture: null
    method: graph
    base: bundled
    steps: null
    overrides: {}
  bundled-dualweaver:
    architecture: null
    method: dualweaver
    base: bundled
    steps: null
    overrides: {}
data:
  horizon: [8]
  context: 32
  split: 0.7,0.1,0.2
  stride: 8
  scored: []
fusor:
  penalties: [1.0, 0.1, 0.03, 0.01]
  each_variate: true
  huber_delta: 1.0
  batch_size: 32
  feature_groups: [statistical, temporal, spectral, multivariate]
training:
  steps: 3
  time_limit: null
  seed: 0
  optimizer: adamw
  learning_rate: 0.03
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
  log_every: 100
  trackers: []
  progress: false
  project: null
  run_name: null
