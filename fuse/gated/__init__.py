"""Train the gates of `timeloom.forecasters.gated`: across a corpus, and then on a user's file.

sources, saving     from what a user names to a member, and from a fusor to its folder
examples, training  the members' stored forecasts of some windows, and a gate that learns from them
recipe, corpus      the settings, and the windows of a folder of data sets
across, tuning      the whole run on a corpus, and on files
"""
