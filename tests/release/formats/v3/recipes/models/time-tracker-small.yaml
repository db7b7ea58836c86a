# For one GPU.
format_version: 3
base: time-tracker-bundled
attended_length: 2048
hidden_size: 384
num_hidden_layers: 6
num_attention_heads: 6
group_layers: 2
expert_size: 768
private_experts: 8
experts_per_token: 2
head_size: 768
head_layers: 4
step_size: 128
