"""Implicit differentiation: the rules, and the linear solves behind them."""
