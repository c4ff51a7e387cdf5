"""Squared distances in up to 3 dimensions, whose kernel has a product in linear time."""
