# For one node.
format_version: 3
base: time-tracker-bundled
attended_length: 2048
hidden_size: 640
num_hidden_layers: 10
num_attention_heads: 10
group_layers: 3
expert_size: 1024
private_experts: 8
experts_per_token: 2
head_size: 1280
head_layers: 4
step_size: 192
