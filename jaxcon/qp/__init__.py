"""Convex quadratic programs with dense data."""
