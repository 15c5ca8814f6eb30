"""What went wrong during a run: who, from when, and until when."""

from datetime import datetime
from typing import Any

_KEPT = 1_000


class FaultLog:
    def __init__(self, news: list[str] | None = None) -> None:
        self.entries: list[dict[str, Any]] = []
        self._news = [] if news is None else news

    def note(self, kind: str, nodes: list[str], round_: int, what: str, *, lasting: bool = False) -> None:
        time = datetime.now().astimezone().isoformat(timespec="seconds")
        entry = {"kind": kind, "nodes": nodes, "what": what, "time": time, "from_round": round_}
        self.entries.append({**entry, "to_round": None if lasting else round_})
        del self.entries[:-_KEPT]
        self._news.append(f"Round {round_:,}: {what}.")

    def end(self, kind: str, nodes: list[str], round_: int, news: str | None) -> None:
        for entry in self.entries:
            if entry["kind"] == kind and entry["nodes"] == nodes and entry["to_round"] is None:
                entry["to_round"] = max(round_, entry["from_round"])
                if news:
                    self._news.append(f"Round {entry['to_round']:,}: {news}.")
