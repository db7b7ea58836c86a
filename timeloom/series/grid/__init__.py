"""Regular time grids, and which of them a column of stamps lies on."""
