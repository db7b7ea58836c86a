# Learns in a few minutes on a laptop.
format_version: 3
architecture: gateformer
context_length: 256
prediction_length: 96
quantile_levels: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
patch_length: 32
hidden_size: 96
intermediate_size: 96
pretraining_group: 4
