# The published pipeline: full finetuning, then DualWeaver, for 10 epochs at each rate. It takes hours on a CPU.
format_version: 3
method: dualweaver
first_stage: full
first_stage_rates: [5e-5, 1e-5, 5e-6, 1e-6]
learning_rates: [1e-1, 1e-2, 1e-3, 1e-4]
loss: own
criterion: mse
periods: 1
dualweaver:
  causal: false
data:
  split: 0.7,0.1,0.2
  batch_size: 32
  epochs: 10
  validation_windows: 4096
training:
  time_limit: null
  warmup_steps: 0
  average_decay: null
  validate_every: 1000  # Or once an epoch, if that is sooner.
