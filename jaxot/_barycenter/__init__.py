"""Sinkhorn for several plans whose common column marginal is free: it is their barycenter."""
