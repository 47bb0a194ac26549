"""Cone programs: their scaling, residuals and certificates."""
