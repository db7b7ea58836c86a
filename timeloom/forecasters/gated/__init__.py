"""A fusor that needs no training on a file: one pretrained model under several views, blended by a gate.

views, classical  the built-in members
features          what the gate knows of a series, and of how the members disagree
gate              from those to weights, and to the blend
polling, method   run the members around the effects, and forecast
folder            save and load
"""
