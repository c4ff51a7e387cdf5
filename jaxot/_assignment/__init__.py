"""The exact assignment: a warm start, augmenting paths, and a proof."""
