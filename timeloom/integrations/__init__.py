"""A `Forecaster` in other libraries' terms. Each is imported by its name, when it is first used."""
