"""How often the generator's signals are found, and how often something is reported that is not there."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dnspe
from benchmarks.measure import Row
from dnspe.radio.receivers import Recordings
from examples.make_sweeps import Signal, write_recordings

SCENES = 30
NEAR_HZ = 50e3


def _matches(entry: dict[str, Any], signal: Signal) -> bool:
    return entry.get("sensor") == signal.sensor and abs(entry["centre_hz"] - signal.centre_hz) < NEAR_HZ


def detection() -> Iterator[Row]:
    for level_db in (1, 2, 3, 5, 20):
        emitters: list[bool] = []
        stations: list[bool] = []
        false = 0
        for seed in range(SCENES):
            with tempfile.TemporaryDirectory() as folder:
                scene = write_recordings(Path(folder), seed=seed, level_db=level_db)
                source = Recordings(sorted(Path(folder).glob("*.csv")), dnspe.Scenario().sweeps)
                findings = dnspe.simulate(data=source).findings
            reported = findings["occupied"] + findings["emitters"] + findings["heard_by_few"]
            for signal in scene:
                (emitters if signal.sensor else stations).append(any(_matches(entry, signal) for entry in reported))
            false += len(findings["broken"]) + sum(not any(_matches(e, signal) for signal in scene) for e in reported)
        beside = f"{sum(stations)} of {len(stations)} stations; {false} false reports in {SCENES} scenes"
        yield Row(f"emitters {level_db} dB above the noise", f"{sum(emitters)} of {len(emitters)} found", beside)
