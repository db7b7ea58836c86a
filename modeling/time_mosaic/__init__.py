"""TimeMosaic: a patch size for each region of the past, and a prompt for each segment of the horizon."""
