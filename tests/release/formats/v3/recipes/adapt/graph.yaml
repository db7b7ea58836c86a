# What `timeloom adapt --method graph` adds to common.yaml.
format_version: 3
method: graph
learning_rates: [5e-4]
graph:
  lagged: true
