"""Who a node is to the coordinator."""

from dataclasses import dataclass


@dataclass
class Identity:
    name: str | None
    host: str
    pid: int
    address: str  # Where its neighbours reach it; empty until that is known.
