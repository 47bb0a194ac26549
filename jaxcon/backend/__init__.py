"""All that knows how XLA compiles: batching, schedules, sharding, and versions of JAX."""
