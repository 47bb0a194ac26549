"""Methods that need only gradients, and a projection or a linear minimization oracle."""
