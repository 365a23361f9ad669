"""The plaintext of a link message: the msgpack array `[kind, round, payload]`.

Its fields have fixed widths, so the payload always starts at byte 16. A sender can then compute
straight into the envelope, and a receiver can read floats out of it without a copy.
"""

import struct

from hushsum_core.protocol import Buffer

# A long payload other than an exchange goes as FRAGMENTs, and its last part has the true kind.
EXCHANGE, PARTIAL_SUM, GATHERED, DECISION, FAILURE, FRAGMENT, ARRAY = range(7)
# Small, because a caller that is not yet authenticated can make a port hold one frame.
FRAGMENT_BYTES = 2**16

# fixarray of 3, positive fixint, uint 64, bin 32.
_HEAD = struct.Struct(">BBBQBI")
HEAD_BYTES = _HEAD.size


def largest_message(dimension: int) -> int:
    """No honest envelope is longer, in a run with up to this many unknowns."""
    return HEAD_BYTES + max(FRAGMENT_BYTES, 8 * (2 * dimension + 1))


def head(kind: int, round_number: int, payload_bytes: int) -> bytes:
    return _HEAD.pack(0x93, kind, 0xCF, round_number, 0xC6, payload_bytes)


def split(message: Buffer) -> tuple[int, int, memoryview] | None:
    """Kind, round and payload; None if this is no envelope."""
    if len(message) < HEAD_BYTES:
        return None
    _, kind, _, round_number, _, _ = _HEAD.unpack_from(message)
    view = memoryview(message)
    if view[:HEAD_BYTES] != head(kind, round_number, len(message) - HEAD_BYTES):
        return None
    return kind, round_number, view[HEAD_BYTES:]
