"""The label on each message of a program, by which parties notice that their calls differ."""

from typing import NamedTuple

from hushsum_core.errors import PartyError, peer_fault, printable
from hushsum_core.protocol import Buffer
from hushsum_core.protocol.control import calls_differ

_NUMBER_BYTES = 8


class Call(NamedTuple):
    """A program's call. `number` counts from 1, and `what` has all that the parties must share."""

    number: int
    what: str

    def label(self) -> bytes:
        text = self.what.encode()
        return self.number.to_bytes(_NUMBER_BYTES) + len(text).to_bytes(1) + text


NO_CALL = Call(0, "")


def mismatch(me: str, ours: Call, sender: str, payload: Buffer) -> PartyError:
    """The error for a payload that does not begin with this party's own label."""
    if len(payload) <= _NUMBER_BYTES:
        return peer_fault(sender, "sent a message of the wrong shape")
    text = bytes(payload[_NUMBER_BYTES + 1 :][: payload[_NUMBER_BYTES]])
    theirs = Call(int.from_bytes(payload[:_NUMBER_BYTES]), printable(text.decode(errors="replace")))
    message = calls_differ({me: ours, sender: theirs})
    return PartyError(message, public=message)
