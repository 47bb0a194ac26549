"""First-order methods at machine-learning size, against the specialist for each problem."""
