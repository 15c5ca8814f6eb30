"""`dnspe sweeps` on recordings, and live sensors that are fed through pipes."""

import csv
import json
import shutil
import signal
import subprocess
from datetime import datetime

import msgpack
import numpy as np
import pytest
import zmq

import dnspe
from dnspe.net.sockets import Sockets
from dnspe.net.token import parse_token
from examples.make_sweeps import HOPS, write_recordings
from tests.support.recordings import assert_finds, survey

FREE_BIN = 368  # 102.375 MHz, between two stations.


def spectrum_of(result):
    rows = list(csv.DictReader((result.folder / "spectrum.csv").open()))
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def with_carrier(data, folder, sweeps):
    """The seven sensors, with 25 dB added at Node3 in some sweeps. Gives their files and those sweeps' times."""
    shutil.copytree(data / "fm-7-sensors", folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    rows = sorted(csv.DictReader((folder / "Node3.csv").open()), key=lambda row: int(row["timestamp"]))
    for row in rows[sweeps]:
        levels = np.array(json.loads(row["pxx"]))
        levels[FREE_BIN - 1 : FREE_BIN + 2] += 25
        row["pxx"] = json.dumps(levels.tolist())
    with (folder / "Node3.csv").open("w") as file:
        csv.writer(file).writerows([list(rows[0]), *(row.values() for row in rows)])
    return sorted(folder.glob("*.csv")), [int(row["timestamp"]) // 1000 for row in rows[sweeps]]


def test_generated_recordings(processes, tmp_path):
    scene = write_recordings(tmp_path, sweeps=12)
    result = processes.result("sweeps site1.csv site2.csv site3.csv")
    assert_finds(json.loads((result.folder / "summary.json").read_text())["findings"], scene)
    assert list(spectrum_of(result)) == ["frequency_hz", "common_db", *(f"local_db:site{n}" for n in (1, 2, 3))]
    assert "Emitters that only one sensor hears" in result.output


@pytest.mark.slow
def test_the_seven_sensors(processes, data, tmp_path):
    paths = sorted(data.glob("fm-7-sensors/*.csv"))
    result = processes.result("sweeps", *paths)
    spectrum, findings, above_floor = spectrum_of(result), result.findings, []
    for path in (path for path in paths if path.stem != "Node10"):  # It is deaf, and has no say.
        sweeps = np.array([json.loads(row["pxx"]) for row in csv.DictReader(path.open())])
        above_floor.append((sweeps - np.percentile(sweeps, 10, axis=1, keepdims=True)).mean(0))
    assert np.sqrt(np.mean((spectrum["common_db"] - np.median(above_floor, axis=0)) ** 2)) < 1
    stations = {round(entry["centre_hz"] / 1e6, 1) for entry in findings["occupied"]}
    assert {88.9, 89.9, 90.9, 91.9, 94.9, 96.9, 99.9, 102.9} < stations
    assert [entry["sensor"] for entry in findings["broken"]] == ["Node10"]
    own = [entry for entry in findings["emitters"] if entry["sensor"] == "Node5" and entry["level_db"] >= 6]
    assert [round(entry["centre_hz"] / 1e6, 1) for entry in own] == [101.7, 106.5]

    changed = survey(with_carrier(data, tmp_path / "changed", slice(None))[0]).spectrum
    assert changed["own"]["robust"][result.names.index("Node3"), FREE_BIN] >= 20
    assert abs(changed["common"]["robust"][FREE_BIN] - spectrum["common_db"][FREE_BIN]) < 1.5


def test_a_carrier_for_a_third_of_the_time_is_found_at_its_sensor_alone(data, tmp_path):
    paths, times = with_carrier(data, tmp_path / "changed", slice(30, 60))
    findings = survey(paths).findings
    listed = findings["emitters"] + findings["heard_by_few"] + findings["occupied"]
    (found,) = (entry for entry in listed if abs(entry["centre_hz"] - 102.375e6) < 150e3)
    (interval,) = found["on"]
    assert (found["sensor"], found["also_heard_by"]) == ("Node3", [])
    assert [datetime.fromisoformat(interval[side]).timestamp() for side in ("from", "to")] == [times[0], times[-1]]


def test_recordings_replayed_through_pipes(processes, tmp_path):
    scene = write_recordings(tmp_path, sweeps=15)
    coordinator = processes.coordinator("--live --nodes 3 --rate 100 --out out")
    for name in ("site1", "site2", "site3"):
        cat = subprocess.Popen(["cat", tmp_path / f"{name}.csv"], stdout=subprocess.PIPE)
        with cat.stdout:
            processes.node(coordinator.token, "--sweeps", "-", "--name", name, stdin=cat.stdout)
        cat.wait()
    coordinator.ends()
    result = dnspe.load_result(tmp_path / "out")
    assert [node["sweeps"] for node in result.nodes] == [15] * 3
    assert_finds(result.findings, scene)


def test_sensors_without_a_shared_band_are_told_why(processes, tmp_path):
    coordinator, nodes = processes.coordinator("--live --nodes 2"), []
    for low in (100, 400):
        (tmp_path / f"{low}.csv").write_text("frequency_mhz,power_db\n" + f"{low},-50\n{low + 1},-50\n" * 3)
        nodes.append(processes.node(coordinator.token, "--sweeps", f"{low}.csv"))
    for command in (coordinator, *nodes):
        assert "no shared band" in command.ends(2)


@pytest.mark.slow
def test_sensors_outlast_half_lines_a_stalled_pipe_and_the_coordinator(processes, tmp_path):
    scene = write_recordings(tmp_path, sweeps=30)
    line = "--live --nodes 3 --rate 100 --deadline 2 --web-port 0 --out out"
    coordinator = processes.coordinator(line)
    texts = [(tmp_path / f"site{n}.csv").read_bytes() for n in (1, 2, 3)]
    cuts = [len(b"".join(text.splitlines(keepends=True)[: 4 * HOPS])) + 300 for text in texts]
    (tmp_path / "growing").touch()
    nodes = [
        processes.node(coordinator.token, "--sweeps", source, "--name", f"site{n}", stdin=subprocess.PIPE)
        for n, source in enumerate(["-", "-", "growing"], 1)
    ]
    with nodes[0].stdin, nodes[1].stdin, nodes[2].stdin, (tmp_path / "growing").open("ab") as growing:

        def write(pieces):
            for sink, piece in zip([nodes[0].stdin, nodes[1].stdin, growing], pieces, strict=True):
                sink.write(piece)
                sink.flush()

        write([text[:cut] for text, cut in zip(texts, cuts, strict=True)])
        page = coordinator.page()
        page.advances(400)  # All three are stalled in the middle of a line.
        assert page.metric("node_state", state="alive") == 3
        address = page.nodes()["site1"]["address"]
        coordinator.kill()
        write([text[cut:] for text, cut in zip(texts, cuts, strict=True)])
        nodes[0].says("No answer from the coordinator")
        before, after = (round_at(coordinator.token, address, skip) for skip in (1, 200))
        assert after >= before + 150
        again = processes.coordinator(line, coordinator.port)
        again.page().reaches(after + 30 * 16 + 200)
        again.send_signal(signal.SIGINT)
        again.ends(130)
    result = dnspe.load_result(tmp_path / "out")
    assert [(node["sweeps"], node["bad_rows"], node["bad_cells"]) for node in result.nodes] == [(30, 0, 0)] * 3
    assert_finds(result.findings, scene)


def round_at(token, address, skip):
    with Sockets(parse_token(token, "")) as sockets:
        reader = sockets.client(zmq.SUB, 2**20, {zmq.RCVTIMEO: 60_000})
        reader.subscribe(b"")
        reader.connect(f"tcp://{address}")
        return int.from_bytes(msgpack.unpackb([reader.recv() for _ in range(skip)][-1])[4])
