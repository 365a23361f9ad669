"""A Docker daemon and a systemd of the test's own, each in namespaces of its own."""

import contextlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from hushsum import __version__
from support.commands import PATIENCE, Background, wait_until
from support.engines import ROOT
from support.sshd import CONTAINED

INSTALLED = os.environ.get("HUSHSUM_TEST_ENGINES")
needs_engines = pytest.mark.skipif(not INSTALLED, reason="`make engines` runs Docker and systemd")

IMAGE = f"hushsum:{__version__}"
_BUILD_SECONDS = 900
# With a /run of its own, it can meet no other daemon. The shell reaps the orphans.
_DOCKERD = 'mount -t tmpfs none /run && mount -t tmpfs none /etc/docker && dockerd "$@"; exit'


def _inside(hosts, name):
    """Unlike `Hosts.prefix`, this leaves the cgroups mounted."""
    return ["nsenter", f"--net=/run/netns/{hosts.namespaces[name]}"]


class Docker:
    """`environment` leads a client to this daemon alone."""

    def __init__(self, folder):
        self.folder = folder
        self.environment = {
            "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
            "DOCKER_HOST": f"unix://{folder}/socket",
            "DOCKER_CONFIG": str(folder / "client"),
            "DOCKER_BUILDKIT": "0",
        }

    def __call__(self, *arguments, check=True, **options):
        options = {"env": self.environment, "timeout": PATIENCE, "text": True} | options
        done = subprocess.run(["docker", *arguments], capture_output=True, **options)
        assert done.returncode == 0 or not check, done.stdout + done.stderr
        return done.stdout.strip()

    def with_compose(self, version):
        """An environment in which Docker has the plugin of Compose 2, or only Debian's 1."""
        if version == 1:
            return self.environment
        if not (program := Path(INSTALLED, "docker-compose").absolute()).exists():
            pytest.skip("Compose 2 is installed on x86-64 only")
        (plugins := self.folder / "client2" / "cli-plugins").mkdir(parents=True, exist_ok=True)
        if not (plugins / program.name).exists():
            (plugins / program.name).symlink_to(program)
        return self.environment | {"DOCKER_CONFIG": str(plugins.parent)}

    def build(self):
        base = re.search(r"^FROM (\S+)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE)[1]
        settings = [
            "ENV PIP_NO_INDEX=1",
            "ENV PIP_FIND_LINKS=/wheels",
            "ENV PATH=/usr/sbin:/usr/bin",
        ]
        pack = ["tar", "-cC", Path(INSTALLED, "root"), "."]
        with subprocess.Popen(pack, stdout=subprocess.PIPE) as tar:
            self("import", *(f"--change={each}" for each in settings), "-", base, stdin=tar.stdout)
        self("build", "-f", "deploy/Dockerfile", "-t", IMAGE, ".", cwd=ROOT, timeout=_BUILD_SECONDS)

    def unpack(self, root):
        root.mkdir()
        export = ["docker", "export", self("create", IMAGE)]
        with subprocess.Popen(export, env=self.environment, stdout=subprocess.PIPE) as image:
            subprocess.run(["tar", "-xC", root], stdin=image.stdout, check=True)

    def container(self, service):
        return self("ps", "-aq", f"--filter=label=com.docker.compose.service={service}")

    def clear(self):
        if containers := self("ps", "-aq").split():
            self("rm", "--force", *containers)
        self("network", "prune", "--force")


@contextlib.contextmanager
def own_docker(hosts, name):
    # A socket's path must be short.
    with tempfile.TemporaryDirectory(prefix="hs") as folder:
        docker = Docker(Path(folder))
        options = [f"--data-root={folder}/data", f"--exec-root={folder}/exec"]
        options += [f"--host=unix://{folder}/socket", f"--cgroup-parent={Path(folder).name}"]
        command = [*_inside(hosts, name), *CONTAINED, "sh", "-c", _DOCKERD, "sh", *options]
        daemon = Background(command, env=docker.environment)
        try:
            daemon.wait_for("API listen on")
            docker.build()
            yield docker
        finally:
            _stop(daemon, "dockerd")
            for group in Path("/sys/fs/cgroup").glob(f"**/{Path(folder).name}"):
                with contextlib.suppress(OSError):
                    group.rmdir()


def _child(started, name):
    children = psutil.Process(started.process.pid).children(recursive=True)
    return next((child for child in children if child.name() == name), None)


def _stop(started, name):
    with contextlib.suppress(psutil.Error, subprocess.TimeoutExpired):
        if child := _child(started, name):
            child.terminate()
            started.process.wait(PATIENCE)
    started.end()


class Systemd:
    """Runs commands in the booted system."""

    def __init__(self, pid):
        self.prefix = ["nsenter", "--all", f"--target={pid}", "env", "-i", "PATH=/usr/bin"]

    def __call__(self, *command, check=True):
        command = [*self.prefix, *map(str, command)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0 or not check, done.stdout + done.stderr
        return done.stdout.strip()

    def show(self, name, field):
        return self("systemctl", "show", "--value", f"--property={field}", f"hushsum-{name}")

    def log(self, name):
        self("journalctl", "--sync")
        return self("journalctl", "--output=cat", f"--unit=hushsum-{name}")

    def wait(self, name):
        """The exit code."""
        ended = ("inactive", "failed")
        wait_until(lambda: self.show(name, "ActiveState") in ended, f"{name} has ended")
        return int(self.show(name, "ExecMainStatus"))


@contextlib.contextmanager
def own_systemd(root):
    """It has no network but its own loopback."""
    options = ["--boot", "--private-network", "--register=no", "--keep-unit", "--console=passive"]
    options += ["--link-journal=no", "--resolv-conf=off"]
    own_run = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "sh"]
    machine = Background([*own_run, "systemd-nspawn", f"--directory={root}", *options])
    try:
        wait_until(lambda: _child(machine, "systemd") or machine.process.poll(), "systemd starts")
        assert machine.process.poll() is None, machine.stderr
        systemd = Systemd(_child(machine, "systemd").pid)
        state = ("systemctl", "is-system-running")
        wait_until(lambda: systemd(*state, check=False) in ("running", "degraded"), "it has booted")
        yield systemd
    finally:
        # nspawn shuts the system down in good order.
        machine.process.terminate()
        machine.wait()
        machine.end()
