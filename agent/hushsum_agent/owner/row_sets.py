"""Which rows of a table a run used: a bit for each row, compressed with zlib."""

import hashlib
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hushsum_core.arrays import Codes

_FOLDED_BYTES = 1021


class RowSet(NamedTuple):
    """`folded` is the exclusive or of the mask's slices.

    Two folded masks differ in no more bits than the whole ones, so most pairs need no unpacking.
    """

    mask: bytes
    rows: int
    folded: int
    digest: str

    def distance(self, other: "RowSet", limit: int) -> int:
        """The number of rows that only one of the two has. It is exact below `limit`."""
        at_least = max(abs(self.rows - other.rows), (self.folded ^ other.folded).bit_count())
        if at_least >= limit or self.digest == other.digest:
            return at_least
        ours = int.from_bytes(zlib.decompress(self.mask))
        theirs = int.from_bytes(zlib.decompress(other.mask))
        return (ours ^ theirs).bit_count()

    def rows_not_in(self, other: "RowSet") -> Codes:
        ours, theirs = (np.frombuffer(zlib.decompress(x.mask), np.uint8) for x in (self, other))
        return np.flatnonzero(np.unpackbits(ours & ~theirs))


def pack_rows(rows: Codes, table_rows: int) -> bytes:
    used = np.zeros(table_rows, dtype=bool)
    used[rows] = True
    return zlib.compress(np.packbits(used).tobytes())


@lru_cache(maxsize=2**14)
def row_set(mask: bytes) -> RowSet:
    """Raises zlib.error if the mask is damaged."""
    bits = zlib.decompress(mask)
    padded = bits + bytes(-len(bits) % _FOLDED_BYTES)
    slices = np.frombuffer(padded, np.uint8).reshape(-1, _FOLDED_BYTES)
    return RowSet(
        mask,
        rows=int(np.bitwise_count(slices).sum()),
        folded=int.from_bytes(np.bitwise_xor.reduce(slices).tobytes()),
        digest=hashlib.sha256(bits).hexdigest()[:16],
    )
