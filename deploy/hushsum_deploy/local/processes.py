"""Starting and ending the processes of a local run, and the pipes to them."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import IO, Any

from hushsum_agent.transport.sockets import allow_open_files
from hushsum_core.errors import PartyError

# Elsewhere, forking after the system's libraries are loaded is unsafe or impossible.
CAN_FORK = sys.platform == "linux"

_ENVIRONMENT = {
    # The parties already outnumber the cores.
    **dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
        "1",
    ),
    # glibc would return each long message's memory to the system, and fault it in again.
    "MALLOC_MMAP_THRESHOLD_": str(4 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(32 * 2**20),
}
# Each step of a plan needs arrays like those of the step before, so the system need not zero them.
_REUSE_MEMORY = {
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**40),
}


class Pipe:
    """A pipe to one's own child or launcher. Pickle is safe here, as no one else writes to it."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self.incoming = incoming
        self.outgoing = outgoing
        self._lock = threading.Lock()

    def send(self, message: object) -> None:
        data = pickle.dumps(message, protocol=pickle.HIGHEST_PROTOCOL)
        with self._lock:
            self.outgoing.write(len(data).to_bytes(8))
            self.outgoing.write(data)
            self.outgoing.flush()

    def receive(self) -> Any:
        """Raises EOFError once the other process has gone."""
        length = int.from_bytes(self.incoming.read(8))
        data = self.incoming.read(length)
        if not length or len(data) < length:
            raise EOFError
        return pickle.loads(data)


class Processes:
    """The children of a local run, each at the other end of one of `pipes`."""

    def __init__(self, count: int, modules: Sequence[str], *, reuse_memory: bool = False) -> None:
        self._environment = os.environ | _ENVIRONMENT | (_REUSE_MEMORY if reuse_memory else {})
        self.pipes: list[Pipe] = []
        self._started: list[subprocess.Popen[bytes]] = []
        # -P: a numpy.py in the user's folder must not shadow the real one.
        self._command = [sys.executable, "-P", "-m", "hushsum_deploy.local.forkserver"]
        self._command.append(",".join(modules))
        self._forked = CAN_FORK
        allow_open_files(8 * count + 256)
        try:
            if self._forked:
                self._fork(count)
            else:
                self._spawn(count)
        except OSError as error:
            self.end()
            self.close_pipes()
            raise PartyError(
                f"Cannot start {count} processes: {error.strerror}. Use fewer parties, or raise "
                "the system's limits on processes and open files."
            ) from None

    def _start(self, arguments: list[str], inherited: Sequence[int]) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            self._command + arguments,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL if inherited else subprocess.PIPE,
            env=self._environment,
            pass_fds=inherited,
            # Ctrl-C then reaches the launcher alone, which ends the rest in good order.
            start_new_session=True,
        )
        self._started.append(process)
        return process

    def _fork(self, count: int) -> None:
        theirs: list[int] = []
        try:
            for _ in range(count):
                their_read, our_write = os.pipe()
                our_read, their_write = os.pipe()
                theirs += [their_read, their_write]
                self.pipes.append(Pipe(os.fdopen(our_read, "rb"), os.fdopen(our_write, "wb")))
            pairs = zip(theirs[::2], theirs[1::2], strict=True)
            self._start([f"{read}:{write}" for read, write in pairs], theirs)
        finally:
            for descriptor in theirs:
                os.close(descriptor)

    def _spawn(self, count: int) -> None:
        for _ in range(count):
            process = self._start([], ())
            assert process.stdin is not None and process.stdout is not None
            self.pipes.append(Pipe(process.stdout, process.stdin))

    def end(self) -> None:
        """Returns when every process is gone."""
        for process in self._started:
            if self._forked and process.stdin is not None:
                # A byte as well as the close: a fork of the caller may hold a copy of this pipe.
                with contextlib.suppress(OSError, ValueError), process.stdin:
                    process.stdin.write(b"x")
            else:
                process.kill()
        for process in self._started:
            process.wait()

    def close_pipes(self) -> None:
        for pipe in self.pipes:
            for end in (pipe.incoming, pipe.outgoing):
                with contextlib.suppress(OSError):
                    end.close()
