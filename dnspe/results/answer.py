"""What a kind of input adds to a result, in its own terms."""

from dataclasses import dataclass, field
from typing import Any

from dnspe.results.sheets import Sheet


@dataclass(frozen=True)
class Answer:
    """Plain data, so that a result is written and opened without knowing the kinds. `views` picks by `kind`."""

    kind: str = "plain"
    facts: dict[str, Any] = field(default_factory=dict)  # Keys of summary.json.
    spectrum: dict[str, Any] = field(default_factory=dict)  # Arrays, in nested dicts, for details.npz.
    sheets: dict[str, Sheet] = field(default_factory=dict)  # By file name. They are written, and not read back.
