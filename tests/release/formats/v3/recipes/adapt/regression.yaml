# `timeloom adapt --method regression` trains no weight. It measures the effects, and calibrates the intervals.
format_version: 3
method: regression
learning_rates: []
