# What `timeloom adapt --method head` adds to common.yaml.
format_version: 3
method: head
learning_rates: [3e-4, 2e-3]
