"""Cone programs, against Clarabel, Moreau and cvxpylayers."""
