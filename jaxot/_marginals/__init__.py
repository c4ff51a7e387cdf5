"""What is asked of each side of a plan: a fixed marginal, a penalised one, or a capped one."""
