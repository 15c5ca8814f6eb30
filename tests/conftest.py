import pytest
from hypothesis import settings

from dnspe.system.process import use_one_thread
from tests.support.places import DATA
from tests.support.processes import Processes
from tests.support.radios import Receiver

use_one_thread()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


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
    if not DATA.is_dir():
        pytest.skip("the real recordings and tables are not here; DNSPE_TEST_DATA names their folder")
    return DATA
