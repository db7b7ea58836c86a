"""Score models on many tasks at once: a suite folder, or a YAML list of files."""

from timeloom.evaluation.suites.results import Benchmark
from timeloom.evaluation.suites.running import benchmark

__all__ = ["Benchmark", "benchmark"]
