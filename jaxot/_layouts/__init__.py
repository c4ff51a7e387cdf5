"""How entries are stored and reduced."""
