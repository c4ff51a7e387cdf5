"""Products and c-transforms."""
