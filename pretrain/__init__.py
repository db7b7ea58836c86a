"""Pretrain a model on a streamed corpus."""
