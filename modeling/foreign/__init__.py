"""Other people's networks behind the interface of timeloom's models."""
