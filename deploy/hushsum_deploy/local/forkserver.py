"""The program that local processes start from.

    python -m hushsum_deploy.local.forkserver MODULES [READ:WRITE ...]

With descriptor pairs, it imports the modules once and forks a child for each pair, which is far
quicker and leaner than starting each afresh. It kills them when its standard input closes.
With none, it is the one child itself, and talks over its standard input and output.

`multiprocessing` would run the user's script again in each child, and cannot do so in a notebook.
"""

import contextlib
import ctypes
import gc
import importlib
import os
import signal
import sys

from hushsum_deploy.local.child import live
from hushsum_deploy.local.processes import Pipe

_PR_SET_PDEATHSIG = 1


def _die_with(parent: int) -> None:
    """Have Linux end this child with the forkserver, even while an objective holds the GIL."""
    if sys.platform != "linux":
        raise NotImplementedError
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)


def _pipe(read: int, write: int) -> Pipe:
    return Pipe(os.fdopen(read, "rb"), os.fdopen(write, "wb"))


def _fork_children(pairs: list[list[int]]) -> None:
    if sys.platform != "linux":
        raise NotImplementedError
    # Otherwise the collector would touch, and so copy, every shared page.
    gc.freeze()
    # With more processes than cores, one that wakes another should finish its round first.
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    forkserver = os.getpid()
    children = []
    try:
        while pairs:
            own = pairs.pop()
            if (pid := os.fork()) == 0:
                _die_with(forkserver)
                for pair in pairs:
                    os.close(pair[0])
                    os.close(pair[1])
                live(_pipe(*own))
            children.append(pid)
            os.close(own[0])
            os.close(own[1])
        os.read(0, 1)
    finally:
        # None has been reaped yet, so each id is still our child's.
        for pid in children:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)
    # The rest of this process group: the forkserver, and whatever the objectives have started.
    os.killpg(forkserver, signal.SIGKILL)


def main(modules: str, *pairs: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    own = None if pairs else _pipe(os.dup(0), os.dup(1))
    # What an objective prints must not get into a pipe, or into --json.
    os.dup2(2, 1)
    # Imports leave little garbage, and the search for it slows them.
    gc.disable()
    for module in modules.split(","):
        importlib.import_module(module)
    gc.enable()
    if own is not None:
        live(own)
    _fork_children([[int(end) for end in pair.split(":")] for pair in pairs])


if __name__ == "__main__":
    main(*sys.argv[1:])
