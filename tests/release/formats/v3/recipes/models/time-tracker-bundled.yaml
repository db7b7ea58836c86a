# The bundled model, whose design the other sizes share.
format_version: 3
architecture: time-tracker
head: steps
head_edition: 2
quantile_levels: [0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99]
context_length: 8192
attended_length: 1024
output_patches: 96
normalization: recent
hidden_size: 128
num_hidden_layers: 3
num_attention_heads: 4
group_layers: 1
expert_size: 384
private_experts: 0
head_size: 448
head_layers: 4
step_size: 96
scored_steps: 16
