# Learns in a few minutes on a laptop.
format_version: 3
architecture: time-mosaic
context_length: 256
prediction_length: 96
quantile_levels: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
patch_sizes: [8, 16, 32]
hidden_size: 32
intermediate_size: 64
num_attention_heads: 2
