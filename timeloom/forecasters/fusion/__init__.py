"""Run a fused checkpoint: its members, and the gates that weigh them.

A per-step fusor runs without torch, and its checkpoint without timeloom. So `features`, `classical`,
`built_in` and `gate` need only numpy, and are copied into the checkpoint with `model`.
"""
