# The bundled model.
format_version: 2
architecture: time-tracker
head: steps
context_length: 8192
attended_length: 1024
normalization: recent
hidden_size: 128
num_hidden_layers: 3
num_attention_heads: 4
expert_size: 384
private_experts: 0
head_size: 320
head_layers: 3
step_size: 96
