"""The one training loop, on accelerate: schedule, logging, saving and resuming."""
