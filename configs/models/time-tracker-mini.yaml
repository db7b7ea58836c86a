# The size of the bundled model.
format_version: 1
architecture: time-tracker
context_length: 2048
hidden_size: 128
num_hidden_layers: 4
num_attention_heads: 4
head_size: 256
expert_size: 192
private_experts: 4
experts_per_token: 1
