# What `timeloom adapt` does when no method is named.
format_version: 3
method: lora
criterion: pinball  # Also for a run that an earlier release began.
