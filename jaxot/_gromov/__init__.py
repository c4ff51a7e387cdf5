"""Gromov-Wasserstein: a descent whose every step is one inner solve."""
