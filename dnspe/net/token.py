"""The token: where the coordinator is, and the secret from which every key is derived."""

import base64
import binascii
import hmac
import ipaddress
import secrets
import socket
import zlib
from dataclasses import dataclass, field

from dnspe.errors import InputError

DEFAULT_PORT = 17447  # Below the range from which the kernel picks ports for outgoing connections.
_PREFIX = "dnspe1-"
_SECRET_BYTES = 32


@dataclass(frozen=True)
class Token:
    host: str
    port: int
    secret: bytes = field(repr=False)  # Empty: plain text.

    def text(self) -> str:
        body = bytes([len(self.secret)]) + self.secret + self.port.to_bytes(2) + self.host.encode()
        checked = body + zlib.crc32(body).to_bytes(4)
        return _PREFIX + base64.urlsafe_b64encode(checked).decode().rstrip("=")

    def key(self, role: str) -> bytes:
        return hmac.digest(self.secret, f"dnspe curve {role}".encode(), "sha256")


def new_secret() -> bytes:
    return secrets.token_bytes(_SECRET_BYTES)


def parse_token(text: str, origin: str) -> Token:
    """The whole pasted line is fine too. The error never repeats the text, which may be nearly the secret."""
    try:
        encoded = text.partition(_PREFIX)[2].split()[0].strip("\"'")
        checked = base64.urlsafe_b64decode(encoded + "===")
        body, size = checked[:-4], checked[0]
        if zlib.crc32(body).to_bytes(4) == checked[-4:] and size in (0, _SECRET_BYTES):
            return Token(body[size + 3 :].decode(), int.from_bytes(body[size + 1 : size + 3]), body[1 : size + 1])
    except (IndexError, ValueError, binascii.Error):
        pass
    raise InputError(
        f"{origin}: not a whole token. Copy it again from what `dnspe coordinator` gave; it starts with {_PREFIX}"
    )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def address_to_bind(host: str) -> str:
    """Where to listen in order to be reached as this host: loopback stays loopback."""
    return host.replace("localhost", "127.0.0.1") if is_loopback(host) else "0.0.0.0"


def address_towards(host: str) -> str | None:
    """This machine's address on the route to a host, or None while there is no route. Nothing is sent."""
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((host, 9))
            return str(probe.getsockname()[0])
    except (OSError, UnicodeError):
        return None
