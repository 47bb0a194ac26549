"""The only code that can call a QP SOLVED, INFEASIBLE or UNBOUNDED."""
