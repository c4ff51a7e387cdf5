"""The public solvers and their plans."""
