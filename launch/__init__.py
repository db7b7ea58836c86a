"""The `timeloom` command, and starting processes and nodes."""
