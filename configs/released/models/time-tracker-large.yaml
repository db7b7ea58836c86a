# About a billion parameters, for a cluster.
format_version: 1
architecture: time-tracker
context_length: 4096
output_patches: 8
hidden_size: 1024
num_hidden_layers: 16
num_attention_heads: 16
head_size: 4096
expert_size: 1792
private_experts: 16
experts_per_token: 2
