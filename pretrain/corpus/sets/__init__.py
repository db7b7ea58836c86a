"""A folder of data sets, held in memory: files -> panels -> coarser copies -> balanced windows."""
