import os

from dnspe.system.process import use_one_thread

use_one_thread()  # Before any test's module loads NumPy.
for name in ("DNSPE_TOKEN", "DNSPE_SCENARIO", "DNSPE_WEB_NAMES"):  # They may be of the developer's own network.
    os.environ.pop(name, None)
