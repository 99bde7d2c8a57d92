"""Linear solvers, and the inverse as an operator."""
