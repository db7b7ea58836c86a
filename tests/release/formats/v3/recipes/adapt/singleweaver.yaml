# What `timeloom adapt --method singleweaver` adds to common.yaml.
format_version: 3
method: singleweaver
learning_rates: [1e-2]
dualweaver:
  blocks: 2
  causal: true
