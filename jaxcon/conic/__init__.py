"""Cone programs, on the set-up, tests and linear algebra of QPs."""
