"""The results folder. `docs/reference.md` describes its files."""

import csv
import io
import json
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from dnspe import __version__
from dnspe.errors import InputError, RunError
from dnspe.model import Array
from dnspe.result import Result
from dnspe.scenario_file import to_toml
from dnspe.storage import make_folder

FORMAT = 1
SUMMARY = "summary.json"
STUDY_TABLE = "study.csv"
_IN_SUMMARY = (
    "scenario",
    "status",
    "rounds",
    "seconds",
    "settling_rounds",
    "command",
    "failure",
    "notes",
    "faults",
    "findings",
    "coefficients",
    "nodes",
)
_IN_DETAILS = ("edges", "curve_rounds", "curve_nodes", "msd_nodes", "curves", "theory", "spectrum")


class Destination:
    """A folder for new results, checked before the run so that nothing is lost after it."""

    def __init__(self, path: Path | None, *, resuming: bool = False) -> None:
        self.path = path or Path("results") / datetime.now().strftime("%Y-%m-%d-%H%M%S")
        if path is not None and not resuming and not _is_free(path):
            raise InputError(
                f"{path}: it exists and is not an empty folder, and results never replace earlier ones. "
                "Choose another --out."
            )
        make_folder(self.path if self.path.is_dir() else self.path.parent)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A draft folder that then takes the name. If that has been taken meanwhile, it gets the next free one."""
        wanted = self.path
        inside = wanted.is_dir() and _is_free(wanted)  # It may be a mount point, which cannot be replaced.
        try:
            with tempfile.TemporaryDirectory(prefix=".draft-", dir=wanted if inside else wanted.parent) as holder:
                draft = Path(holder, "results")
                draft.mkdir()
                yield draft
                if inside and len(list(wanted.iterdir())) == 1:
                    for file in sorted(draft.iterdir(), key=lambda file: file.name == SUMMARY):
                        file.rename(wanted / file.name)
                    return
                for number in count(2):
                    if not os.path.lexists(self.path):
                        shutil.move(draft, self.path)
                        return
                    self.path = wanted.absolute().with_name(f"{wanted.absolute().name}-{number}")
        except OSError as error:
            raise RunError(f"{self.path}: cannot write the results ({error.strerror}).") from None


def _is_free(path: Path) -> bool:
    return not os.path.lexists(path) or (path.is_dir() and os.access(path, os.R_OK) and not any(path.iterdir()))


def write_result(result: Result, folder: Path) -> None:
    algorithms = {name: _final_values(result, name) for name in result.curves}
    over = [result.nodes[node]["name"] for node in result.msd_nodes]
    content = {
        "format": FORMAT,
        "version": __version__,
        "algorithms": algorithms,
        "msd_over": over,
        **{key: getattr(result, key) for key in _IN_SUMMARY},
    }
    (folder / SUMMARY).write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", "utf-8")
    (folder / "scenario.toml").write_text(to_toml(result.scenario), "utf-8")
    estimates: dict[str, Any] = {
        f"{name}_{part}": rows for name, parts in result.estimates.items() for part, rows in parts.items()
    }
    np.savez(folder / "estimates.npz", **estimates)
    np.savez(folder / "details.npz", **_flat({key: getattr(result, key) for key in _IN_DETAILS}))
    write_csv(folder / "msd.csv", ["round", "algorithm", "msd_global_db", "msd_local_db"], _msd_rows(result))
    if "waterfall" in result.spectrum:
        spectrum = result.spectrum
        table = np.column_stack([spectrum["common"]["robust"], spectrum["own"]["robust"].T]).round(3)
        header = ["frequency_hz", "common_db", *(f"local_db:{name}" for name in result.names)]
        write_csv(folder / "spectrum.csv", header, np.column_stack([spectrum["frequency_hz"].round(3), table]).tolist())
    if result.coefficients:
        write_csv(
            folder / "coefficients.csv",
            ["node", "name", "scope", "value"],
            (list(row.values()) for row in result.coefficients),
        )


def _final_values(result: Result, algorithm: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for part in result.curves[algorithm]:
        if part.startswith("group:"):
            values.setdefault("msd_groups_db", {})[part.removeprefix("group:")] = result.final(algorithm, part)
        else:
            values[f"msd_{part}_db" if part in ("global", "local") else f"{part}_db"] = result.final(algorithm, part)
    return values


def _msd_rows(result: Result) -> Iterator[Sequence[Any]]:
    for name, curves in result.curves.items():
        if "global" in curves:
            local = curves.get("local", np.full(len(result.curve_rounds), np.nan))
            for round_, *levels in zip(
                result.curve_rounds.tolist(), curves["global"].tolist(), local.tolist(), strict=True
            ):
                yield round_, name, *levels


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    """NaN is an empty cell, and text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(value, str):
        return f"'{value}" if value[:1] in ("=", "+", "-", "@") and not re.fullmatch(r"[-+][\d.]+", value) else value
    return "" if value != value else value


def _flat(nested: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in nested.items():
        flat.update(_flat(value, f"{prefix}{key}/") if isinstance(value, dict) else {prefix + key: value})
    return flat


def _arrays(path: Path) -> dict[str, Array]:
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
        return dict(file)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a results folder, as any `dnspe` command wrote it."""
    if os.path.exists(Path(folder, STUDY_TABLE)):
        raise InputError(f"{folder}: this is a study. Name one of the folders in it; {STUDY_TABLE} lists them.")
    path = Path(folder, SUMMARY)
    try:
        summary = json.loads(path.read_bytes())
        if summary["format"] > FORMAT:
            raise InputError(f"{path}: format {summary['format']} is from a later dnspe. Upgrade to open it.")
        fields: dict[str, Any] = {key: summary[key] for key in _IN_SUMMARY}
        fields["estimates"] = {name: {} for name in summary["algorithms"]}
        for key, array in _arrays(path := Path(folder, "estimates.npz")).items():
            name, _, part = key.partition("_")
            fields["estimates"][name][part] = array
        for key, array in _arrays(path := Path(folder, "details.npz")).items():
            *parents, leaf = key.split("/")
            place = fields
            for parent in parents:
                place = place.setdefault(parent, {})
            place[leaf] = array
        return Result(**fields)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Name a folder that dnspe wrote.") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: damaged, or not written by dnspe ({error}). Restore it from a copy.") from None
