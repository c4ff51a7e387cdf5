"""A fixed number of plain Sinkhorn steps, which JAX differentiates as they stand."""
