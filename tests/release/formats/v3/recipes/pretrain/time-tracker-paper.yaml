# The paper's own Time Tracker: lone series of UTSD, streamed from the Hub, for one node of 8 GPUs.
# The optimizer's settings are ours, and no run of this size has tuned them.
format_version: 3
model: time-tracker-paper
data:
  lanes: 8
  windows:
    - {context: 4096, horizon: 32, batch_size: 256}
  sources:
    - {kind: utsd, subset: UTSD-12G}
  buffer_megabytes: 512
  validation_batches: 2
training:
  steps: 20000
  precision: bf16
  learning_rate: 3e-4
  weight_decay: 0.1
  schedule: trapezoid
  warmup_steps: 1000
  validate_every: 1000
  save_every: 1000
