"""Dual ascent and dual decomposition."""
