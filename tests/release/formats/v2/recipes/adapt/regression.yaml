# What `timeloom adapt --method regression` does unless told otherwise. It trains no weight of the model.
format_version: 2
method: regression
regression:
  leaders: true
data:
  split: 0.85,0.15,0
  validation_windows: 256
