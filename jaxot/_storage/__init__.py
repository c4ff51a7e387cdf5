"""Pickles of costs, plans and results. `schema.py` says what they hold."""
