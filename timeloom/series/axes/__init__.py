"""When each row is, and which series it belongs to."""
