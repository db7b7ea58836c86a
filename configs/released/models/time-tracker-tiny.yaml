# Learns in a few minutes on a laptop.
format_version: 1
architecture: time-tracker
context_length: 512
output_patches: 4
seasonal_periods: [4, 7, 12, 24, 48, 52, 168]
hidden_size: 64
num_hidden_layers: 2
num_attention_heads: 2
head_size: 128
expert_size: 64
private_experts: 4
experts_per_token: 1
