# The network of bundled-v1. It has no private experts: at this size they did not repay their time.
format_version: 1
architecture: time-tracker
context_length: 2048
hidden_size: 128
num_hidden_layers: 4
num_attention_heads: 4
head_size: 256
expert_size: 384
private_experts: 0
