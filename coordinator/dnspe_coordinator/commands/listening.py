"""How `dnspe coordinator` lets nodes in, for an experiment and for live sensors alike: state, token and port."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from dnspe.errors import InputError
from dnspe.net.sockets import Sockets
from dnspe.net.token import Token, address_to_bind, address_towards, is_loopback, new_secret, parse_token
from dnspe.system.storage import make_folder, write_atomically
from dnspe.system.text import read_text
from dnspe_coordinator.options import Listening
from dnspe_coordinator.switchboard import Switchboard
from dnspe_coordinator.terminal import say

_ANY_ROUTE = "192.0.2.1"  # Reserved for documentation. Asking for the route to it shows our outward address.


def state_folder(listening: Listening) -> Path:
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state"
    state = listening.state or Path(home, "dnspe", str(listening.port))
    make_folder(state, 0o700)
    return state


@contextmanager
def open_door(listening: Listening, state: Path, max_bytes: int, node_flags: str = "") -> Iterator[Switchboard]:
    """Listen, and say how to join."""
    token_file = listening.token_file or state / "token"
    known = None
    if os.path.exists(token_file) and not listening.insecure:
        known = parse_token(read_text(token_file), str(token_file))
    bound = listening.bind if listening.bind != "0.0.0.0" else None
    host = listening.host or bound or address_towards(_ANY_ROUTE) or "127.0.0.1"
    secret = b"" if listening.insecure else (known and known.secret) or new_secret()
    with Sockets(Token(host, 0, secret)) as sockets:
        listen = partial(Switchboard, sockets, listening.bind or address_to_bind(host), max_bytes=max_bytes)
        try:  # Where any port will do, the last one lets the nodes find us again.
            switchboard = listen(listening.port or (known.port if known else 0))
        except InputError:
            switchboard = listen(listening.port)
        token = Token(host, switchboard.port, secret)
        if token != known and (secret or listening.token_file):
            _write_token(token_file, token)
        _invite(token, listening, node_flags)
        yield switchboard


def _write_token(path: Path, token: Token) -> None:
    make_folder(path.parent, 0o700)
    shared = path.parent.stat().st_mode & 0o2000  # A setgid folder is one that is meant for its group.
    write_atomically(path, f"{token.text()}\n".encode(), 0o640 if shared else 0o600)


def _invite(token: Token, listening: Listening, flags: str) -> None:
    token_file = listening.token_file
    if not token.secret and not is_loopback(token.host):
        flags += " --insecure"
    if listening.in_stack:
        say(f"Listening as {token.host}:{token.port}. The nodes of this stack have the token, and join by themselves.")
    elif token_file:
        say(f"Listening as {token.host}:{token.port}. Copy {token_file} to each machine, and there run:")
        print(f"dnspe-node --join-file {token_file.name}{flags}", flush=True)
    else:
        say(f"Listening as {token.host}:{token.port}. On each machine, run this line; keep it secret:")
        print(f"dnspe-node --join {token.text()}{flags}", flush=True)
