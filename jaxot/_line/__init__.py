"""Transport on a line, where sorting does most of the work.

staircase, levels     the exact optimum, from the two sides' cumulative weights
slices                its mean over the projections of two clouds
top_k, ranks          entropic transport onto two targets, and onto n evenly spaced ones
"""
