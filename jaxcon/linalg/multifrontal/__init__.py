"""A sparse LDL' factorisation, for a pattern that is known when a solve is traced.

The host orders the pivots (`ordering.py`) and lays out a schedule of dense fronts (`plan.py`). The
device runs that schedule (`ldl.py`), whose few shapes keep the compiled program small.
"""
