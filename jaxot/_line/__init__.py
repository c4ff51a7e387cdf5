"""Transport on a line, where sorting does most of the work.

staircase, slices     the exact optimum, and its mean over projections
top_k, ranks          entropic transport onto two targets, and the cost for n evenly spaced ones
"""
