# What `timeloom fuse` does unless told otherwise. Every member here runs without timeloom.
format_version: 3
members: [bundled, bundled-full, gateformer, time-mosaic, patchtst, patchtsmixer, linear, seasonal-naive]
# How to make the members that need training. Any of these names may be given to --model.
zoo:
  gateformer:
    architecture: gateformer
    steps: 2400
    overrides: {training.optimizer: muon, training.learning_rate: 4e-3, training.validate_every: 200}
  time-mosaic: {architecture: time-mosaic, steps: 2400, overrides: {data.batch_size: 32, training.patience: 2}}
  patchtst: {architecture: patchtst}
  patchtsmixer: {architecture: patchtsmixer}
  bundled-head: {method: head}
  bundled-lora: {method: lora}
  bundled-full: {method: full}
  bundled-graph: {method: graph}
  bundled-dualweaver: {method: dualweaver}
training:
  steps: 400
  learning_rate: 0.03
  log_every: 100
  progress: false
