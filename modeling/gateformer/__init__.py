"""Gateformer: gated attention over time, then over variates."""
