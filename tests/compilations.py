from contextlib import contextmanager

import jax


@contextmanager
def count_compilations():
    """A list that gains an entry for each compilation, in any thread."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
