# The model of my_models.py on synthetic series. Run it from this folder.
format_version: 3
model:
  base: time-tracker-tiny
  architecture: my_models.MyTracker
  gated_size: 64
data:
  windows:
    - {context: 512, horizon: 96, batch_size: 32}
  sources:
    - {kind: synthetic}
training:
  steps: 400
  learning_rate: 3e-3
  warmup_steps: 20
  validate_every: 100
  save_every: 100
# evaluation: {suite: data/validation, every: 100}
