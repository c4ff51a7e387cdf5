"""The unregularised optimum of a distance on concrete points, from coarse cells to fine ones."""
