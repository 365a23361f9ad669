"""The far end of `hushsum deploy ssh`: one process, which ends when its launcher does."""

import contextlib
import os
import select
import signal
import sys
import threading
import time
from pathlib import Path, PurePosixPath

import msgspec

from hushsum_core.errors import InputError, PartyError
from hushsum_core.files import write_atomically
from hushsum_core.protocol.timeouts import Deadline
from hushsum_deploy.ssh import protocol

_ORDER_SECONDS = 120.0


def accept_order() -> protocol.Order:
    """The caller runs the order's arguments in this process, so that nothing can outlive it."""
    # sshd may have been started with SIGINT ignored, which its children inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    order = _read_order()
    threading.Thread(target=_end_with_launcher, args=(order.patience,), daemon=True).start()
    _answer(protocol.STARTED)
    folder = Path(order.folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in order.files.items():
            write_atomically(folder / name, text.encode())
    except OSError as error:
        raise InputError(
            f"Cannot write the study to {folder.absolute()}: {error.strerror}. Log in to an "
            "account whose home folder is writable."
        ) from None
    return order


def send_result(file: Path) -> None:
    _answer(protocol.RESULT + msgspec.json.format(file.read_bytes(), indent=-1))


def _read_order() -> protocol.Order:
    received = bytearray()
    while b"\n" not in received and (chunk := _read(_ORDER_SECONDS)):
        received += chunk
    try:
        order = msgspec.json.decode(received, type=protocol.Order)
    except msgspec.MsgspecError:
        raise InputError("No order came. This command is for `hushsum deploy ssh`.") from None
    if order.version != protocol.VERSION:
        raise InputError("The launcher is another version of Hushsum. Install the same on both.")
    paths = [PurePosixPath(order.folder, name) for name in ("", *order.files)]
    if any(path.is_absolute() or ".." in path.parts for path in paths):
        raise InputError("The order leads out of the home folder. Use an unmodified launcher.")
    return order


def _read(seconds: float) -> bytes | None:
    """None after silence, and empty at the end of input."""
    try:
        return os.read(0, 2**16) if select.select([0], [], [], seconds)[0] else None
    except OSError:
        return b""


def _answer(line: bytes) -> None:
    with contextlib.suppress(OSError), open(sys.stdout.fileno(), "wb", closefd=False) as output:
        output.write(b"\n" + line + b"\n")


def _end_with_launcher(patience: float) -> None:
    """A dead launcher closes our input. A dead network only falls silent."""
    silence = Deadline(patience, time.monotonic())
    while (heard := _read(0.5)) != b"":
        if heard:
            silence.reset(time.monotonic())
        elif silence.expired(time.monotonic()):
            break
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(protocol.STOP_SECONDS)
    os._exit(PartyError.exit_code)
