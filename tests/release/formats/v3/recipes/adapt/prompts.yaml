# What `timeloom adapt --method prompts` adds to common.yaml.
format_version: 3
method: prompts
learning_rates: [3e-4, 2e-3]
