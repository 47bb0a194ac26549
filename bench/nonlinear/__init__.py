"""Constraint functions: the Hock-Schittkowski problems, and batches of small ones."""
