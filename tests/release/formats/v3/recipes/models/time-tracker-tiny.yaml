# Learns in a few minutes on a laptop.
format_version: 3
base: time-tracker-bundled
context_length: 512
attended_length: 512
output_patches: 4
hidden_size: 48
num_hidden_layers: 2
num_attention_heads: 2
expert_size: 144
head_size: 120
head_layers: 2
step_size: 36
