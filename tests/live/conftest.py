from contextlib import ExitStack

import pytest

from tests.support.fake_live import FakeLive


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:
        yield lambda *names, **keys: stack.enter_context(FakeLive(tmp_path, *names, **keys))


@pytest.fixture
def network(start):
    """Three sensors that have run for half a minute."""
    network = start()
    network.run_for(30)
    return network
