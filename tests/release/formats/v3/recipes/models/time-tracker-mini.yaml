# For a CPU. It has no private experts: at this size they did not repay their time.
format_version: 3
base: time-tracker-bundled
hidden_size: 96
num_hidden_layers: 3
num_attention_heads: 3
expert_size: 288
head_size: 240
head_layers: 2
step_size: 72
