# As in the paper: a token predicts the next patch, on squared error. The paper gives no sizes, so these are ours.
format_version: 3
architecture: time-tracker
context_length: 4096
output_patches: 1
seasonal_periods: []
quantile_levels: []
pre_norm: false
relative_loss: false
hidden_size: 640
num_hidden_layers: 10
num_attention_heads: 10
head_size: 2048
expert_size: 1024
private_experts: 8
experts_per_token: 2
