"""Smooth objectives over sets, against jaxopt and copt."""
