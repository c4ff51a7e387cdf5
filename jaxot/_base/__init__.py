"""Checks, statuses, and rules for jit, vmap and derivatives."""
