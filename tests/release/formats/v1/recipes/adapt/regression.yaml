# What `timeloom adapt --method regression` does unless told otherwise. It trains no weight of the model.
format_version: 1
method: regression
regression:
  leaders: true
data:
  validation_windows: 256
