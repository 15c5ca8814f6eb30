import os
from itertools import chain, zip_longest
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.processes import Processes
from tests.support.radios import Receiver

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Long tests come first, so that none is left running alone. A worker takes two at a time, hence the gaps."""
    long, others = ([item for item in items if bool(item.get_closest_marker("long")) == is_long] for is_long in (1, 0))
    items[:] = filter(None, chain(*zip_longest(long, others)))


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def receivers(processes):
    made = {name: Receiver(seed) for seed, name in enumerate("abcd")}
    yield made
    for receiver in made.values():
        receiver.close()


@pytest.fixture(scope="session")
def data():
    if not (folder := os.environ.get("DNSPE_TEST_DATA")):
        pytest.skip("the real recordings and tables are not here; DNSPE_TEST_DATA names their folder")
    return Path(folder).absolute()
