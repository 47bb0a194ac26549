"""What every layer shares: the solution, its status, precision, and checks of input."""
