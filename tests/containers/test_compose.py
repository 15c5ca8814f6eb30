import json
import os
import secrets
import shutil
import subprocess

import pytest

import dnspe
from tests.support.places import copy_project, require
from tests.support.processes import Page, free_port
from tests.support.results import assert_agree, simulated

pytestmark = pytest.mark.slow
OWNER = 1234 if os.geteuid() == 0 else os.geteuid()


def compose_tools():
    """Each that is installed."""
    tools = [["docker-compose"]] if shutil.which("docker-compose") else []
    if shutil.which("docker") and not subprocess.run(["docker", "compose", "version"], capture_output=True).returncode:
        tools.append(["docker", "compose"])
    return tools or [None]


@pytest.mark.parametrize("tool", compose_tools(), ids=str)
def test_compose_up_in_a_fresh_clone(tool, engine, base_image, processes, tmp_path):
    require(tool, "no Compose is installed")
    clone, project, port = copy_project(tmp_path / "clone"), f"dnspe-test-{secrets.token_hex(4)}", free_port()
    os.chown(clone / "results", OWNER, -1)
    compose = [*tool, "--project-name", project, "--file", clone / "docker-compose.yml"]
    environment = {"DNSPE_BASE_IMAGE": base_image, "DNSPE_WEB_PORT": str(port), "COMPOSE_HTTP_TIMEOUT": "300"}
    try:
        processes.start(*compose, "build", env=environment).ends(patience=1200)
        up = processes.start(*compose, "up", env=environment)
        Page(f"http://127.0.0.1:{port}/").reaches(1)
        containers = engine.containers.list(filters={"label": f"com.docker.compose.project={project}"})
        users = {process[0] for container in containers for process in container.top(ps_args="-o uid,pid")["Processes"]}
        output = up.ends(patience=600)
        assert (len(containers), users) == (11, {"10001", str(OWNER)})
        assert [container.wait()["StatusCode"] for container in containers] == [0] * 11
    finally:
        processes.start(*compose, "down", "--volumes", "--rmi", "local", env=environment).wait(300)
    assert "dnspe1-" not in output
    (folder,) = (clone / "results").glob("2*")
    assert {path.stat().st_uid for path in (folder, *folder.iterdir())} == {OWNER}
    result = dnspe.load_result(folder)
    assert (result.status, len({node["host"] for node in result.nodes})) == ("complete", 10)
    assert_agree(result, simulated())


def test_the_node_image_adds_three_packages(engine, base_image, images):
    def packages(image):
        listing = engine.containers.run(
            image, "-m pip list --format json", entrypoint="python", remove=True, network_mode="none"
        )
        return {package["name"] for package in json.loads(listing)}

    assert packages(images["node"]) - packages(base_image) == {"numpy", "pyzmq", "msgpack"}
