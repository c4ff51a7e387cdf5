"""The problem, the step, the loop and the driver."""
