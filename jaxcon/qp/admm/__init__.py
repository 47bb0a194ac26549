"""ADMM with a factored matrix, as in OSQP."""
