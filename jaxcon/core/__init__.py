"""What every solver shares: the solution, the driver, batching and linear algebra."""
