"""Time Tracker (Shi et al. 2025): a causal patch decoder with experts and a graph over variates."""
