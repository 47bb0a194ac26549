"""Noticing when XLA compiles. chex counts the traces of a test's own functions, but not ours."""

import contextlib

import jax

_events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: _events.append(event))


@contextlib.contextmanager
def compilations():
    """A list that, once the block ends, has an entry for each program compiled or loaded in it."""
    seen, start = [], len(_events)
    yield seen
    seen += [event for event in _events[start:] if event.endswith("/backend_compile_duration")]
