"""General ADMM: minimize f(x) + g(z) subject to Ax + Bz = c."""
