from contextlib import ExitStack

import pytest

from tests.support.fake_live import FakeLive


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def started(*names, folder=tmp_path, **keys):
            folder.mkdir(exist_ok=True)
            return stack.enter_context(FakeLive(folder, *names, **keys))

        yield started


@pytest.fixture
def network(start):
    """Three sensors that have run for half a minute."""
    network = start()
    network.run_for(30)
    return network
