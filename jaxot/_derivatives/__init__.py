"""The linear solve and the custom rules."""
