"""A real Slurm cluster: a controller on the desk, and a node on each member's host."""

import os
import re
import shutil
import subprocess

import pytest

from support.commands import ENVIRONMENT, PATIENCE, wait_until
from support.sites import hosts_file
from support.sshd import CONTAINED

_TOOLS = ("munged", "slurmctld", "slurmd", "sbatch", "srun")
needs_slurm = pytest.mark.skipif(not all(map(shutil.which, _TOOLS)), reason="needs Slurm and MUNGE")

_SETTINGS = """\
ClusterName=test
SlurmctldHost=desk
SlurmUser=root
AuthInfo=socket=/run/munge.socket
StateSaveLocation=/run/state
SlurmdSpoolDir=/run/spool-%n
SlurmctldPidFile=/run/controller.pid
SlurmdPidFile=/run/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
ReturnToService=2
MessageTimeout=60
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
NodeName={nodes} CPUs=4
PartitionName=all Nodes=ALL Default=YES
"""


class Slurm:
    """Nodes are named as their members are. A job waits in the queue until they have joined."""

    def __init__(self, hosts, study):
        folder, nodes = study.folder / "slurm", ("coordinator", *study.names)
        folder.mkdir(0o755)
        self._folder = folder
        self._hosts, self._study, self._names = hosts, study, hosts_file(folder, hosts.ip)
        (folder / "slurm.conf").write_text(_SETTINGS.format(nodes=",".join(nodes)))
        # A node uses no cgroups here, but stops if it has to find out their version itself.
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        self._environment = ENVIRONMENT | {"SLURM_CONF": str(folder / "slurm.conf")}
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file=/run/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._start("desk", "munged", "-F", "--force", "--socket=/run/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, "MUNGE listens")
        self._start("desk", "slurmctld", "-D").wait_for("Running as primary controller")
        for node in nodes:
            (folder / f"spool-{node}").mkdir()
        for daemon in [self._start(node, "slurmd", "-D", "-N", node) for node in nodes]:
            daemon.wait_for("slurmd started on")

    def _on(self, host):
        """The cluster's folder is its /run, since a socket's path must be short."""
        script = 'hostname "$1" && mount --bind "$2" /run && shift 2 && exec "$@"'
        own = ["unshare", "--uts", "--mount", "sh", "-c", script, "sh", host, self._folder]
        return [*self._hosts.prefix(host), *self._names, *own]

    def _start(self, host, *command):
        return self._study.start([*self._on(host), *CONTAINED, *command], env=self._environment)

    def job(self, script):
        """Its final state. `sbatch --wait` would look only after 2, 10 and 42 seconds."""
        done = self._run("sbatch", "--parsable", "--output=job.log", script)
        assert done.returncode == 0, done.stderr
        show, ended = ("scontrol", "show", "job", done.stdout.strip()), r"=(COMPLETED|FAILED) "
        return wait_until(lambda: re.search(ended, self._run(*show).stdout), "the job ends")[1]

    def _run(self, *command):
        return subprocess.run(
            [*self._on("desk"), *command],
            cwd=self._study.folder,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
