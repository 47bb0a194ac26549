"""Benchmarks. Run `python -m bench` from the top of the repository."""
