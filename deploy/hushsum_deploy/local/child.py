"""The life of one local process, from its first message to its last."""

import contextlib
import logging
import os
import sys
import threading
import traceback
from typing import NoReturn

from hushsum_core.errors import HushsumError, PartyError
from hushsum_deploy.local.processes import Pipe
from hushsum_deploy.local.roles import Keepsakes, Role
from hushsum_keydist.identity import Identity


class _Forwarder(logging.Handler):
    def __init__(self, pipe: Pipe) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            self._pipe.send(("log", (record.levelno, record.getMessage())))


def live(pipe: Pipe) -> NoReturn:
    """The private key is made here, and the launcher sees only the public one."""
    try:
        # An objective that reads its standard input must not eat the launcher's messages.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        pipe.send(_play(pipe))
    except BaseException:
        with contextlib.suppress(OSError):
            pipe.send(("failed", (PartyError.exit_code, traceback.format_exc(), False)))
    finally:
        _leave()


def _play(pipe: Pipe) -> tuple[str, object]:
    sys.path[:], dimension, keepsakes = pipe.receive()
    log = logging.getLogger("hushsum")
    log.addHandler(_Forwarder(pipe))
    log.setLevel(logging.INFO)
    role = pipe.receive()
    try:
        identity = Identity() if keepsakes is None else _take_up(keepsakes, role)
        pipe.send(("ready", (os.getpid(), identity.public, role.bind(dimension))))
        study = pipe.receive()
        threading.Thread(target=_obey_launcher, args=(pipe,), daemon=True).start()
        return "done", role.play(study, identity, lambda metrics: pipe.send(("metrics", metrics)))
    except HushsumError as error:
        return "failed", (error.exit_code, str(error), role.was_told)


def _take_up(keepsakes: Keepsakes, role: Role) -> Identity:
    role.keepsakes = keepsakes
    _cut_off_from(keepsakes.cut)
    key = keepsakes.folder / "party.key"
    if not key.exists():
        keepsakes.folder.mkdir()
        Identity().save(key)
    return Identity.load(key)


def _cut_off_from(names: frozenset[str]) -> None:
    from hushsum_deploy.local.cuts import cut_off_from

    cut_off_from(names)


def _obey_launcher(pipe: Pipe) -> None:
    """Leave with it. The pipe closes however the launcher ends, SIGKILL included."""
    with contextlib.suppress(EOFError, OSError):
        while True:
            _cut_off_from(pipe.receive())
            pipe.send(("obeyed", None))
    os._exit(1)


def _leave() -> NoReturn:
    """At once, since a forked child must not run its parent's exit handlers."""
    with contextlib.suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(0)
