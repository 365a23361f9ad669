"""A real sshd on each member's host, with a home folder of its own and keys made for the test."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.sites import processes_on

SSHD = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
needs_sshd = pytest.mark.skipif(not (SSHD and shutil.which("ssh")), reason="needs OpenSSH")

# Ending the first process of a PID namespace ends all that it started.
CONTAINED = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
_START = """
mount -t tmpfs none /run && mkdir /run/sshd && mount --bind "$1" /etc/passwd &&
exec "$2" -D -e -f "$3"
"""


class Logins:
    """Moves each member's key and data to its own home. `client` is the ssh command to use."""

    def __init__(self, hosts, study):
        self._hosts, self._folder = hosts, study.folder / "ssh"
        self._folder.mkdir()
        self.members = ("coordinator", *study.names)
        self.homes = {name: self._folder / f"home{i}" for i, name in enumerate(self.members)}
        host_key, login_key = self._new_key("host"), self._new_key("login")
        self._write("known_hosts", f"* {host_key.with_suffix('.pub').read_text()}")
        settings = self._write(
            "sshd_config",
            f"HostKey {host_key}\nAuthorizedKeysFile {login_key}.pub\nStrictModes no\n"
            "PidFile none\nUsePAM no\nKexAlgorithms curve25519-sha256\n"
            f"SetEnv PATH={Path(sys.executable).parent}:/usr/bin:/bin OPENBLAS_NUM_THREADS=1 "
            # Each host's own. In one folder, Open MPI's daemons race and mpirun hangs.
            "TMPDIR=/run\n",
        )
        client_settings = self._write(
            "ssh_config",
            f"User analyst\nIdentityFile {login_key}\nIdentitiesOnly yes\nIdentityAgent none\n"
            f"UserKnownHostsFile {self._folder}/known_hosts\nGlobalKnownHostsFile none\n",
        )
        self.client = f"ssh -F {client_settings}"
        servers = [self._serve(study, name, settings) for name in self.members]
        for server in servers:
            server.wait_for("Server listening on 0.0.0.0")

    def _write(self, name, text):
        (self._folder / name).write_text(text)
        return self._folder / name

    def _new_key(self, name):
        key = self._folder / name
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        return key

    def _serve(self, study, name, settings):
        home = self.homes[name]
        home.mkdir()
        for file in (study.key(name), study.data(name)):
            if file.exists():
                file.rename(home / file.name)
        accounts = self._write(
            f"{home.name}.passwd",
            f"analyst:*:0:0::{home}:/bin/sh\nsshd:*:65534:65534::/run/sshd:/bin/false\n",
        )
        start = ["sh", "-c", _START, "sh", accounts, SSHD, settings]
        return study.start([*self._hosts.prefix(name), *CONTAINED, *start])

    def left_running(self):
        """Command lines on any host, other than those of the listening servers."""
        return [
            words
            for name in self._hosts.namespaces
            for words in processes_on(self._hosts, name).values()
            if words and "sshd_config" not in " ".join(words)
        ]
