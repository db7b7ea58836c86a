# The paper's foundation model, of 27M parameters. Nine tenths of them are its 45 heads.
format_version: 3
architecture: time-mosaic
context_length: 512
prediction_length: 720
segment_length: 16
patch_sizes: [8, 16, 32, 64]
prompt_tokens: 8
hidden_size: 512
intermediate_size: 2048
num_hidden_layers: 1
num_attention_heads: 8
