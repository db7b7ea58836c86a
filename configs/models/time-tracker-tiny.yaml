# Learns in a few minutes on a laptop.
format_version: 1
architecture: time-tracker
context_length: 512
hidden_size: 64
num_hidden_layers: 2
num_attention_heads: 2
head_size: 128
expert_size: 64
private_experts: 4
experts_per_token: 1
