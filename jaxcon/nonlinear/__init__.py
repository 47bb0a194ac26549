"""Methods for constraints that are given as functions, duality, and KKT diagnostics."""
