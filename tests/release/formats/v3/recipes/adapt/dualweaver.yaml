# What `timeloom adapt --method dualweaver` adds to common.yaml.
format_version: 3
method: dualweaver
learning_rates: [1e-2]
dualweaver:
  blocks: 2
  causal: true
