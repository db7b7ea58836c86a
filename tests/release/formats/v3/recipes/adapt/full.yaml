# What `timeloom adapt --method full` adds to common.yaml.
format_version: 3
method: full
learning_rates: [3e-4]
