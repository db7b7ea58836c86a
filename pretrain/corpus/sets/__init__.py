"""A folder of data sets, held in memory: files -> parts -> coarser copies -> balanced windows."""
