"""A small internet of network namespaces, with homes behind real NAT. Nothing in it reaches this machine's network."""

import ctypes
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.places import require
from tests.support.processes import Page, wait_for

PUBLIC, PUBLIC6 = "198.51.100.1", "2001:db8:5::1"
_PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
_NAT = """
table ip home {
    chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; }
    chain through { type filter hook forward priority 0; iifname "wan" ct state != established drop; }
}
"""


class Namespace:
    """It lasts as long as the process that holds it. It starts commands as `Processes` does."""

    def __init__(self, processes):
        tools = all(shutil.which(tool, path=_PATH) for tool in ("ip", "nft", "nsenter", "unshare"))
        require(tools and os.geteuid() == 0, "namespaces need root, iproute2 and nftables")
        self._processes = processes
        self.pid = processes.start("unshare", "--net", "sleep", "infinity").pid
        wait_for(lambda: Path(f"/proc/{self.pid}/ns/net").readlink() != Path("/proc/self/ns/net").readlink())
        self._enter = ["nsenter", f"--target={self.pid}", "--net"]
        self.run("ip link set lo up")

    def run(self, *lines, text=""):
        script = " && ".join(lines)
        subprocess.run([*self._enter, "sh", "-c", script], input=text.encode(), check=True, env={"PATH": _PATH})

    def start(self, *words, **options):
        return self._processes.start(*self._enter, *words, **options)

    def node(self, token, *flags, **options):
        return self.start("dnspe-node", "--join", token, *flags, **options)

    def coordinator(self, line):
        command = self.start(*f"dnspe coordinator {line} --state state --figures none".split())
        command.token = command.says(r"--join (\S+)")[1]
        return command

    def page(self, coordinator):
        return _PageInside(coordinator.page().url, self.pid)


class _PageInside(Page):
    def __init__(self, url, pid):
        super().__init__(url)
        self._pid = pid

    def get(self, path, **headers):
        def inside():
            with open(f"/proc/{self._pid}/ns/net") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            return Page.get(self, path, **headers)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()


class Internet(Namespace):
    def __init__(self, processes):
        super().__init__(processes)
        self._hosts = 1
        self.run("ip link add net type bridge", "ip link set net up", f"ip address add {PUBLIC}/24 dev net")
        self.run(f"ip address add {PUBLIC6}/64 dev net nodad")

    def host(self, version=4):
        """A machine with a public address of that version alone."""
        self._hosts += 1
        host, number = Namespace(self._processes), self._hosts
        self.run(f"ip link add v{number} type veth peer wan netns {host.pid}", f"ip link set v{number} master net up")
        address = f"198.51.100.{number}/24" if version == 4 else f"2001:db8:5::{number}/64 nodad"
        host.run("ip link set wan up", f"ip address add {address} dev wan")
        return host

    def home(self, address="192.168.1.10"):
        """A machine behind its `router`. All homes use the same private addresses."""
        router, home = self.host(), Namespace(self._processes)
        router.run(f"ip link add lan type veth peer eth netns {home.pid}", "ip link set lan up")
        router.run("ip address add 192.168.1.1/24 dev lan", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        router.run("nft -f -", text=_NAT)
        home.run("ip link set eth up", f"ip address add {address}/24 dev eth", "ip route add default via 192.168.1.1")
        home.router = router
        return home
