"""Plans that are never formed: their few types, and the ways to read them."""
