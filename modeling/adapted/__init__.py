"""The checkpoint that adapting gives: a network, the columns it was fitted to, and its corrections."""
