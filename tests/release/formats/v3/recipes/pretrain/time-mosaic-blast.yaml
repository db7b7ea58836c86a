# TimeMosaic's foundation model on BLAST, streamed from the Hub. The paper took 40 hours on two V100s.
# It gives the batch and one epoch, here a window for each of BLAST's 19.8M rows. The optimizer's settings are ours.
format_version: 3
model: time-mosaic-foundation
data:
  lanes: 8
  windows:
    - {context: 512, horizon: 720, batch_size: 256}
  sources:
    - {kind: blast, mixup: 0.5}
training:
  steps: 77344
  learning_rate: 1e-4
  warmup_steps: 1000
  final_fraction: 0.1
  accumulation: 4  # Each of the 45 segments has its own activations.
  validate_every: 2000
  save_every: 2000
  log_every: 50
