# What `timeloom adapt` does when no method is named.
format_version: 2
method: lora
criterion: pinball
