"""A stand-in for the official slim image, so that the real Dockerfiles build where nothing can be pulled."""

import hashlib
import os
import shutil
import subprocess
import sys
import tomllib

import docker
import pytest

from tests.support.places import ROOT, require

# Debian 12 has Python 3.11. iproute2 is for cutting the network.
PACKAGES = "python3,python3-pip,python-is-python3,iproute2"
PIP_SETTINGS = "PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels PIP_BREAK_SYSTEM_PACKAGES=1"


@pytest.fixture(scope="session")
def engine():
    try:
        client = docker.from_env(timeout=600)
        client.ping()
    except docker.errors.DockerException:
        require(False, "no Docker engine answers")
    yield client
    client.close()


@pytest.fixture(scope="session")
def base_image(engine, tmp_path_factory):
    """It is kept for the next run, until the dependencies change."""
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    name = "dnspe-test-base:" + hashlib.sha256(repr((dependencies, PACKAGES)).encode()).hexdigest()[:12]
    if not engine.images.list(name):
        require(shutil.which("debootstrap") and os.geteuid() == 0, "the stand-in image needs debootstrap and root")
        root = tmp_path_factory.mktemp("root")
        subprocess.run(["debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", root], check=True)
        machine = os.uname().machine
        platforms = [f"--platform=manylinux{tag}_{machine}" for tag in ("2014", *(f"_2_{n}" for n in range(17, 37)))]
        download = [sys.executable, "-m", "pip", "download", "--only-binary=:all:", "--python-version=3.11"]
        subprocess.run([*download, *platforms, "--dest", root / "wheels", *dependencies], check=True)
        with subprocess.Popen(["tar", "-C", root, "--exclude=*.deb", "-c", "."], stdout=subprocess.PIPE) as archive:
            settings = f"ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin {PIP_SETTINGS}"
            subprocess.run(["docker", "import", "--change", settings, "-", name], stdin=archive.stdout, check=True)
        shutil.rmtree(root)
    return name


@pytest.fixture(scope="session")
def images(base_image):
    names = {part: f"dnspe-test/dnspe-{part}" for part in ("node", "coordinator")}
    for part, name in names.items():
        build = f"docker build --build-arg BASE_IMAGE={base_image} --file {part}/Dockerfile --tag {name} ."
        subprocess.run(build.split(), cwd=ROOT, check=True)
    return names
