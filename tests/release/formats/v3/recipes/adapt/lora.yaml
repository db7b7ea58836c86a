# What `timeloom adapt --method lora` adds to common.yaml.
format_version: 3
method: lora
learning_rates: [3e-3]
