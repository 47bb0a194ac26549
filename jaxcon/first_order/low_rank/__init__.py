"""Frank-Wolfe on a matrix that is kept as its factors."""
