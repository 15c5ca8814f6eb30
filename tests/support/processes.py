"""The real commands as real processes, none of which outlives its test."""

import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import psutil
from prometheus_client.parser import text_string_to_metric_families

from dnspe import load_result

PATIENCE = 120
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, patience=PATIENCE):
    limit = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < limit, "the condition never came true"
        time.sleep(0.05)
    return value


def free_port():
    """Below the ports that the kernel hands out by itself, so that it stays free."""
    while True:
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", random.SystemRandom().randrange(20_000, 32_000))) as probe,
        ):
            return probe.getsockname()[1]


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Command(subprocess.Popen):
    def __init__(self, words, log, **options):
        self.log = log
        with log.open("w") as file:
            super().__init__(list(map(str, words)), stdout=file, stderr=subprocess.STDOUT, **options)

    @property
    def output(self):
        return self.log.read_text()

    def says(self, pattern):
        def found():
            ended = self.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not ended, f"it ended without saying {pattern!r}:\n{self.output}"
            return match

        return wait_for(found)

    def ends(self, status=0, patience=PATIENCE):
        assert self.wait(patience) == status, self.output
        assert "Traceback" not in self.output
        return self.output

    def page(self):
        return Page(self.says(r"Live page: (\S+)")[1])


class Page:
    """A running coordinator, as its web server shows it."""

    def __init__(self, url):
        self.url = url

    def get(self, path, **headers):
        with _DIRECT.open(urllib.request.Request(self.url + path, headers=headers), timeout=30) as response:
            return response.read().decode()

    def view(self):
        return json.loads(self.get("view"))

    def metric(self, name, **labels):
        """The sum of the matching samples; NaN while there are none, so that any comparison waits."""
        with suppress(OSError):
            families = text_string_to_metric_families(self.get("metrics"))
            samples = [s for family in families for s in family.samples if s.name == f"dnspe_{name}"]
            if values := [sample.value for sample in samples if labels.items() <= sample.labels.items()]:
                return sum(values)
        return float("nan")

    def nodes(self):
        return {node["name"]: node for node in self.view()["graph"]["nodes"]}

    def reaches(self, round_):
        wait_for(lambda: self.metric("round") >= round_)

    def advances(self, rounds):
        begun = wait_for(lambda: max(0, self.metric("round")))  # Neither 0 nor NaN.
        self.reaches(begun + rounds)

    def shows(self, node, state):
        wait_for(lambda: self.metric("node_state", node=node, state=state) == 1)


class Processes:
    def __init__(self, folder):
        self.folder, self._started = folder, []
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment = {**os.environ, "PATH": path, "XDG_STATE_HOME": str(folder / "xdg")}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for command in self._started:
            if command.poll() is None:
                os.killpg(command.pid, signal.SIGKILL)
            command.wait()
            print(f"--- {command.args}\n{command.output[-3000:]}")  # Shown when the test fails.
        for process in psutil.process_iter():  # What a shell that has ended had put in the background.
            with suppress(psutil.Error, ProcessLookupError):
                is_of_ours = os.getpgid(process.pid) in [command.pid for command in self._started]
                if is_of_ours and process.environ().get("XDG_STATE_HOME") == self.environment["XDG_STATE_HOME"]:
                    process.kill()

    def start(self, *words, env=(), stdin=subprocess.DEVNULL):
        log = self.folder / f"command-{len(self._started)}.log"
        environment = {**self.environment, **dict(env)}
        self._started.append(Command(words, log, cwd=self.folder, env=environment, stdin=stdin, process_group=0))
        return self._started[-1]

    def dnspe(self, line, *more, **options):
        return self.start("dnspe", *line.split(), *more, **options)

    def result(self, line, *more, status=0):
        """Run a command to its end, without figures, and load what it wrote."""
        out = self.folder / f"out-{len(self._started)}"
        output = self.dnspe(line, *more, "--figures", "none", "--out", out).ends(status)
        result = load_result(out)
        result.folder, result.output = out, output
        return result

    def coordinator(self, line, port=0):
        command = self.dnspe(f"coordinator {line} --host 127.0.0.1 --port {port} --state state --figures none")
        command.port = int(command.says(r"Listening as \S+:(\d+)")[1])
        command.token = None if "--token-file" in line else command.says(r"--join (\S+)")[1]
        return command

    def node(self, token, *flags, **options):
        return self.start("dnspe-node", "--join", token, *flags, **options)
