# For one node.
format_version: 1
architecture: time-tracker
context_length: 4096
output_patches: 8
hidden_size: 640
num_hidden_layers: 10
num_attention_heads: 10
head_size: 2048
expert_size: 1024
private_experts: 8
experts_per_token: 2
