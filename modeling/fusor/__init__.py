"""TimeFuse: a blend of several models, weighted by what each window looks like."""
