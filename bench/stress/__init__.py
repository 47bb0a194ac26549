"""Untidy problems for every door, against an independent solver."""
