import gc
import logging
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Traced models are millions of objects that live on, and the usual collections would walk them all the time.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the recordings in ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def no_silent_fall_back(request, caplog):
    """A fault in the tuned loops would otherwise only make them slow. XLA's own refusals are expected."""
    caplog.set_level(logging.INFO, "bayesecg")
    yield
    faults = [
        record.exc_info[1] for record in caplog.get_records("call") if record.name.startswith("bayesecg")
    ]
    if "falls_back" not in request.node.name:
        assert not [fault for fault in faults if not isinstance(fault, ValueError | RuntimeError)]


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX compiles something, or fetches it from its disk cache."""
    import jax

    seen = []

    def note(event, *_, **__):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)
