# About a billion parameters, for a cluster.
format_version: 3
base: time-tracker-bundled
attended_length: 2048
hidden_size: 1024
num_hidden_layers: 16
num_attention_heads: 16
group_layers: 4
expert_size: 1792
private_experts: 16
experts_per_token: 2
head_size: 2048
head_layers: 4
step_size: 256
