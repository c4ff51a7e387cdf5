"""Sinkhorn's iteration, for any kernel, any marginals and any schedule."""
