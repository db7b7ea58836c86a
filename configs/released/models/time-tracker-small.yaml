# For one GPU.
format_version: 1
architecture: time-tracker
context_length: 4096
output_patches: 8
hidden_size: 384
num_hidden_layers: 6
num_attention_heads: 6
head_size: 1024
expert_size: 768
private_experts: 8
experts_per_token: 2
