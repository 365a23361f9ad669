"""What crosses an ssh connection, version 1.

The launcher writes one `Order` as a line of JSON, then a newline now and then for as long as
it wants the process to live. So no text of a study ever meets the remote shell. The far end
writes `STARTED`, and `RESULT` with the result, each on a line of its own: a login script may
print there too.
"""

import msgspec

VERSION = 1
REMOTE_ARGUMENTS = ("deploy", "remote")
STARTED = b"hushsum-remote started"
RESULT = b"hushsum-remote result "
# From the end of input to the end of the far process, at most.
STOP_SECONDS = 5.0


class Order(msgspec.Struct, frozen=True):
    """A job: write `files` in `folder`, then run `arguments` until the launcher falls silent."""

    version: int
    folder: str = ""
    files: dict[str, str] = {}
    arguments: tuple[str, ...] = ()
    patience: float = 0.0
