"""Score models on many tasks at once: a suite folder, the public benchmarks' tasks, or a YAML list."""

from timeloom.evaluation.suites.results import Benchmark
from timeloom.evaluation.suites.running import benchmark

__all__ = ["Benchmark", "benchmark"]
