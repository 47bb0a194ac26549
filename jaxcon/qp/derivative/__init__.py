"""The derivative of a QP's solution."""
