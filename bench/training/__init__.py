"""Constrained training on real text and real weights."""
