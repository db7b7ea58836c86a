"""From a file to a forecast: backtest what the data and the time allow, and keep what the backtest supports.

plan                        how the file is divided, and how much of it there is time to score
baselines, trained, blends  the models that are tried
contest, clock              run each against the time limit, and score it
choice                      which one is kept
running                     the whole run
result, keeping, report     what it leaves
"""

from fuse.auto.running import auto

__all__ = ["auto"]
