from dnspe.system.process import use_one_thread

use_one_thread()  # Before any test's module loads NumPy.
