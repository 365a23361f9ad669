"""One member's process, at the far end of one ssh process."""

import asyncio
import contextlib
import math
import os
import shlex
import signal
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from subprocess import PIPE

import msgspec

from hushsum_core import limits
from hushsum_core.errors import (
    FINAL_EXIT_CODES,
    HushsumError,
    InputError,
    PartyError,
    error_for,
)
from hushsum_deploy.placement import Placement
from hushsum_deploy.ssh import protocol

_SSH_FAILED = 255
_CONNECT_SECONDS = 30
# Logging in and starting Python take a while on a busy host, whatever the study's timeout.
_LEAST_START_SECONDS = 60.0


class RemoteHost:
    """One member's ssh session. `failure` stays None if it succeeds or is stopped from here.

    `broken` marks a failure that is not Hushsum's own: ssh's, or a crash.
    """

    def __init__(
        self,
        member: Placement,
        order: protocol.Order,
        ssh: Sequence[str],
        say: Callable[[str], None],
    ) -> None:
        self.member = member
        self._order = order
        self._ssh = ssh
        self._say = say
        self._host = member.host
        self.result: bytes | None = None
        self.failure: HushsumError | None = None
        self.broken = self.succeeded = self._started = False
        self._stopping = asyncio.Event()
        self._login_over = asyncio.Event()
        self._last_line = self._error_line = ""

    def stop(self) -> None:
        self._stopping.set()

    async def run(self, logins: asyncio.Semaphore) -> None:
        """Hold one of `logins` until the far end has started, or ssh has given up."""
        async with logins:
            if self._stopping.is_set():
                return
            session = asyncio.create_task(self._session())
            session.add_done_callback(lambda _: self._login_over.set())
            await self._login_over.wait()
        await session

    async def _session(self) -> None:
        try:
            # With a session of its own, ssh has no terminal to prompt on, and a Ctrl-C reaches
            # only the launcher, which then stops the far end in good order.
            process = await asyncio.create_subprocess_exec(
                *self._command(),
                stdin=PIPE,
                stdout=PIPE,
                stderr=PIPE,
                env=os.environ | {"SSH_ASKPASS_REQUIRE": "never"},
                start_new_session=True,
                limit=limits.MAX_SSH_LINE_BYTES,
            )
        except OSError as error:
            self.failure = InputError(
                f"Cannot run {self._ssh[0]}: {error.strerror}. Install OpenSSH, or give --ssh."
            )
            return
        assert process.stdin and process.stdout and process.stderr
        holding = asyncio.create_task(self._hold(process.stdin, process.pid))
        try:
            await asyncio.gather(self._collect(process.stdout), self._follow(process.stderr))
            self._judge(await process.wait())
        finally:
            holding.cancel()
            process.stdin.close()

    def _command(self) -> list[str]:
        options = {
            "BatchMode": "yes",
            # A master of our making would stay behind. One that exists is still used.
            "ControlMaster": "no",
            "ConnectTimeout": _CONNECT_SECONDS,
            "ServerAliveInterval": min(math.ceil(self._order.patience / 3), 3600),
            "ServerAliveCountMax": 3,
        }
        remote = shlex.join([*(self.member.command or ["hushsum"]), *protocol.REMOTE_ARGUMENTS])
        settings = [f"-o{name}={value}" for name, value in options.items()]
        return [*self._ssh, "-T", "-a", "-x", *settings, "--", self._host, remote]

    async def _hold(self, pipe: asyncio.StreamWriter, group: int) -> None:
        """Keep the far end alive until `stop`; then let go, and kill an ssh that lingers."""
        pipe.write(msgspec.json.encode(self._order) + b"\n")
        allowed = max(self._order.patience, _LEAST_START_SECONDS)
        waited = 0.0
        while not self._stopping.is_set():
            if not self._started and waited > allowed:
                self._break(f"did not start within {allowed:g} s. Check --host and --command.")
                break
            if not pipe.is_closing():
                pipe.write(b"\n")
            waited += 0.5
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), 0.5)
        pipe.close()
        await asyncio.sleep(2 * protocol.STOP_SECONDS)
        if sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError):
                os.killpg(group, signal.SIGKILL)

    async def _collect(self, output: asyncio.StreamReader) -> None:
        async for line in _lines(output):
            if line == protocol.STARTED:
                self._started = True
                self._login_over.set()
            elif line.startswith(protocol.RESULT):
                self.result = line.removeprefix(protocol.RESULT)

    async def _follow(self, errors: asyncio.StreamReader) -> None:
        async for raw in _lines(errors):
            self._last_line = line = raw.decode(errors="replace")
            if line.startswith("Error: "):
                self._error_line = line.removeprefix("Error: ")
            if not (self._stopping.is_set() and line == "Interrupted."):
                self._say(f"{self.member.name} | {line}")

    def _judge(self, code: int) -> None:
        said = (self._error_line or self._last_line or "no message").rstrip(".")
        if self.failure is not None:
            return
        if code == 0 and self._started and (self.result or self.member.data is None):
            self.succeeded = True
        elif code in FINAL_EXIT_CODES:
            self.failure = error_for(code, f"{self.member.name} failed: {said}.")
        elif self._stopping.is_set():
            return
        elif code == _SSH_FAILED and not self._started:
            self._break(
                f"cannot be reached by ssh ({said}). Check that `ssh {self._host} true` "
                "works with no prompt, or give --host."
            )
        elif not self._started:
            self._break(f"did not start ({said}). Install Hushsum there, or give --command.")
        else:
            self._break(
                f"was killed or lost its connection (exit code {code}). Run the same command "
                "again to go on from the checkpoints."
            )

    def _break(self, what: str) -> None:
        self.broken = True
        self.failure = PartyError(f"{self.member.name} on {self._host} {what}")


async def _lines(stream: asyncio.StreamReader) -> AsyncIterator[bytes]:
    async for line in stream:
        if line.strip():
            yield line.rstrip()
