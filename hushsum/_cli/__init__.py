"""The `hushsum` command. Each command imports what it needs only when it runs."""

import atexit
import gc
import os
import signal
import sys

EXIT_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main() -> None:
    if os.getpid() == 1:
        # A container's first process gets no default action for a signal.
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    # Searching the imported libraries for garbage, also at exit, slows every command.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        from hushsum._cli.app import app

        app(prog_name="hushsum")
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
