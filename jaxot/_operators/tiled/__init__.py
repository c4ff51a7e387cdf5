"""Large distances: a start from their centroids, and products that skip the tiles without mass."""
