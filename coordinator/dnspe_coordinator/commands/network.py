"""The commands that run over sockets: `run`, `fit`, `sweeps` and `coordinator`."""

import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dnspe.errors import InputError
from dnspe.estimators import ALGORITHMS
from dnspe.experiment.experiment import Experiment
from dnspe.experiment.scenario import Scenario
from dnspe.experiment.source import Source
from dnspe.net.sockets import Sockets
from dnspe.net.token import Token, address_to_bind, address_towards, is_loopback, new_secret, parse_token
from dnspe.results.result import Result
from dnspe.scenes import scene_of
from dnspe.system.process import Stop, stop_on_signal
from dnspe.system.storage import load_checkpoint, make_folder, write_atomically
from dnspe.system.text import read_text
from dnspe.theory import curves as theory
from dnspe_coordinator.commands.common import Saver, read_scenario, warn
from dnspe_coordinator.options import Listening, Output, Settings, Web
from dnspe_coordinator.run.launcher import allow_connections, launched
from dnspe_coordinator.run.protocol import CoordinatorProtocol
from dnspe_coordinator.run.session import Checkpoint, Session, listen
from dnspe_coordinator.terminal import Progress, say

if TYPE_CHECKING:
    from dnspe_coordinator.web.server import LivePage

_ANY_ROUTE = "192.0.2.1"  # Reserved for documentation. Asking for the route to it shows our outward address.


def over_sockets(scenario: Scenario, source: Source | None = None) -> Experiment:
    allow_connections(scenario.nodes if source is None else len(source.names))
    for name in scenario.algorithms:
        if ALGORITHMS[name].fused:
            raise InputError(
                f"{name} needs a fusion centre, which the network does not have. Use it in `dnspe simulate`."
            )
    return Experiment(scenario, source or scene_of(scenario))


def run_here(experiment: Experiment, saver: Saver, web: Web | None, *, encrypt: bool = False) -> int:
    """A coordinator and one process a node, on loopback."""
    remarks, secret = warn(experiment, over_sockets=True), new_secret() if encrypt else b""
    protocol = CoordinatorProtocol(experiment.scenario, experiment, time.monotonic())
    with stop_on_signal() as stop, _page(web, experiment, stop) as page:
        with Sockets(Token("127.0.0.1", 0, secret)) as sockets:
            router, port = listen(sockets, "127.0.0.1", 0)
            session = Session(protocol, sockets, router)
            with launched(experiment.names, Token("127.0.0.1", port, secret)) as session.launcher:
                result = _conduct(session, stop, page)
        return _conclude(protocol, result, remarks, saver, page)


def coordinate(settings: Settings, listening: Listening, output: Output, web: Web | None, *, live: bool) -> int:
    scenario = read_scenario(settings)
    if live and "nodes" not in scenario.model_fields_set:
        raise InputError("--live needs to know how many sensors to wait for. Add --nodes N.")
    experiment = None if live else over_sockets(scenario)
    allow_connections(scenario.nodes)
    state = listening.state or Path(
        os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "dnspe", str(listening.port)
    )
    make_folder(state, 0o700)
    checkpoint = Checkpoint(state / "coordinator.checkpoint", {"live": live, **scenario.model_dump(mode="json")})
    saved = None if listening.fresh else load_checkpoint(checkpoint.path)
    if saved and _completed(saved["scenario"]) != checkpoint.scenario:
        raise InputError(
            f"{checkpoint.path}: holds an unfinished run of another scenario. Start that one again to finish it, "
            "or add --fresh to drop it."
        )
    saver, remarks = Saver(output, resuming=bool(saved)), warn(experiment, over_sockets=True) if experiment else []
    protocol = CoordinatorProtocol(scenario, experiment, time.monotonic())
    if saved:
        protocol.restore(saved, time.monotonic())

    token_file = listening.token_file or state / "token"
    host = (
        listening.host
        or (listening.bind if listening.bind != "0.0.0.0" else None)
        or address_towards(_ANY_ROUTE)
        or "127.0.0.1"
    )
    known = (
        parse_token(read_text(token_file), str(token_file))
        if os.path.exists(token_file) and not listening.insecure
        else None
    )
    secret = b"" if listening.insecure else (known and known.secret) or new_secret()
    web = web and replace(web, names=[*web.names, host])
    with stop_on_signal() as stop, _page(web, experiment, stop) as page:
        with Sockets(Token(host, 0, secret)) as sockets:
            router, port = listen(sockets, listening.bind or address_to_bind(host), listening.port)
            token = Token(host, port, secret)
            if token != known and (secret or listening.token_file):
                _write_token(token_file, token)
            _invite(token, listening, live)
            session = Session(protocol, sockets, router)
            session.checkpoint = checkpoint
            try:
                result = _conduct(session, stop, page)
            except InputError as error:  # Live sensors that do not fit together.
                session.release(str(error))
                raise
            # A service manager restarts with SIGTERM, so the nodes stay and the run can be picked up.
            if stop.by == signal.SIGTERM:
                session.save()
                return _conclude(protocol, result, remarks, saver, page)
            conclude = partial(_conclude, protocol, result, remarks, saver, page)
            status = session.answering(conclude) if result else conclude()
            checkpoint.path.unlink(missing_ok=True)
            session.release()  # Only now: Compose may stop everything when the first node ends.
        return status


def _completed(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored scenario with the keys that have been added since."""
    keys = {key: value for key, value in stored.items() if key != "live"}
    return {"live": stored["live"], **Scenario(**keys).model_dump(mode="json")}


def _write_token(path: Path, token: Token) -> None:
    make_folder(path.parent, 0o700)
    shared = path.parent.stat().st_mode & 0o2000  # A setgid folder is one that is meant for its group.
    write_atomically(path, f"{token.text()}\n".encode(), 0o640 if shared else 0o600)


def _invite(token: Token, listening: Listening, live: bool) -> None:
    token_file = listening.token_file
    flags = " --sweeps -" * live + " --insecure" * (not token.secret and not is_loopback(token.host))
    if listening.in_stack:
        say(f"Listening as {token.host}:{token.port}. The nodes of this stack have the token, and join by themselves.")
    elif token_file:
        say(f"Listening as {token.host}:{token.port}. Copy {token_file} to each machine, and there run:")
        print(f"dnspe-node --join-file {token_file.name}{flags}", flush=True)
    else:
        say(f"Listening as {token.host}:{token.port}. On each machine, run this line; keep it secret:")
        print(f"dnspe-node --join {token.text()}{flags}", flush=True)


@contextmanager
def _page(web: Web | None, experiment: Experiment | None, stop: Stop) -> Iterator["LivePage | None"]:
    with ExitStack() as stack:
        page = None
        if web:
            from dnspe_coordinator.web.server import LivePage

            page = stack.enter_context(LivePage(web, experiment))
            say(f"Live page: {page.url}")
        yield page
        if page and sys.stdout.isatty() and not stop:  # A short run is over before its user has opened the page.
            say(f"The page stays at {page.url} until you press Ctrl-C.")
            while not stop:
                time.sleep(0.1)


def _conduct(session: Session, stop: Stop, page: "LivePage | None") -> Result | None:
    experiment = session.protocol.experiment
    rounds = experiment.scenario.rounds if experiment else "endless"
    session.watcher = page.show if page else None
    with Progress(None if rounds == "endless" else rounds) as progress:
        return session.run(stop, progress)


def _conclude(
    protocol: CoordinatorProtocol, result: Result | None, remarks: list[str], saver: Saver, page: "LivePage | None"
) -> int:
    if result is None or protocol.experiment is None:
        say("Interrupted before the sensors had joined; there is nothing to save.")
        return 130
    result.notes[:0] = remarks
    theory.annotate(protocol.experiment, result)
    status = saver.save(result)
    if page:
        page.show(result)
    return status
