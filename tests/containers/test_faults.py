"""The faults again, on containers that have their own addresses and talk over CURVE."""

import secrets

import pytest

import dnspe
from tests.support import faults
from tests.support.processes import Page, free_port

pytestmark = [pytest.mark.slow, pytest.mark.alone]


class ContainerSite:
    def __init__(self, engine, images, results):
        self._engine, self._images, self._results = engine, images, results
        self._prefix, self._port = f"dnspe-test-{secrets.token_hex(4)}", free_port()
        self._network = engine.networks.create(self._prefix)
        self._volumes = [engine.volumes.create(f"{self._prefix}-{name}") for name in ("token", "state")]
        self._made, self._routes, self.containers = [], [], {}
        self.page = Page(f"http://127.0.0.1:{self._port}/")

    def start(self):
        command = f"coordinator {faults.SCENARIO} --host {self._prefix} --token-file /run/dnspe/token"
        self.containers["coordinator"] = self._run(
            "coordinator",
            f"{command} --web --web-host 0.0.0.0 --figures none --out results/out",
            f"{self._results}:/work/results",
            name=self._prefix,
            user="0",
            ports={8050: ("127.0.0.1", self._port)},
        )
        for number in range(1, 11):
            self._start_node(f"node{number}")

    def remove(self):
        for container in self._made:
            print(container.logs(tail=40).decode())
            container.remove(force=True)
        for made in (self._network, *self._volumes):
            made.remove()

    def _run(self, part, command, volume, **options):
        volumes = [f"{self._prefix}-token:/run/dnspe", volume]
        image = self._images[part]
        self._made.append(
            self._engine.containers.create(image, command, network=self._prefix, volumes=volumes, **options)
        )
        self._made[-1].start()
        return self._made[-1]

    def _start_node(self, name):
        command = f"--join-file /run/dnspe/token --name {name} --state /state/{name}"
        self.containers[name] = self._run("node", command, f"{self._prefix}-state:/state")

    def kill(self, name):
        self.containers.pop(name).kill()

    def freeze(self, name):
        self.containers[name].pause()

    def thaw(self, name):
        self.containers[name].unpause()

    def recreate(self, name):
        self.kill(name)
        # Another container takes the address that has come free.
        self._run("node", "--join-file /absent", f"{self._prefix}-state:/state")
        self._start_node(name)

    def cut(self, names):
        others = [node["address"].split(":")[0] for name, node in self.page.nodes().items() if name not in names]
        self._routes = [(self.containers[name], others) for name in names]
        self._route("add")

    def heal(self):
        self._route("del")

    def _route(self, verb):
        for container, addresses in self._routes:
            script = " && ".join(f"ip route {verb} blackhole {address}" for address in addresses)
            options = {"network_mode": f"container:{container.id}", "cap_add": ["NET_ADMIN"], "user": "0"}
            self._engine.containers.run(self._images["node"], [script], entrypoint="sh -c", remove=True, **options)

    def restart_coordinator(self):
        self.containers["coordinator"].kill()
        self.containers["coordinator"].wait()
        self.containers["coordinator"].start()
        return self.page

    def finish(self):
        self.containers["coordinator"].kill("SIGINT")
        assert [container.wait()["StatusCode"] for container in self.containers.values()] == [130] + [0] * 7
        return dnspe.load_result(self._results / "out")


@pytest.fixture
def site(engine, images, tmp_path):
    site = ContainerSite(engine, images, tmp_path)
    try:
        site.start()
        yield site
    finally:
        site.remove()


def test_the_network_survives_every_fault(site):
    faults.survives_everything(site)


def test_containers_stop_on_sigterm_without_being_killed(site):
    site.page.reaches(1)
    for name in ("node1", "coordinator"):
        site.containers[name].stop(timeout=10)
        assert site.containers[name].wait()["StatusCode"] == 130  # 137 if Docker had lost patience.
