"""Linearised ADMM, a primal-dual method that only multiplies by P and A."""
