"""Each way of holding a cost: its differentiable matrix, and its kernel for the Sinkhorn loop."""
