"""A path or standard input, as bytes."""
