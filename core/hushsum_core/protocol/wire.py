"""Typed msgpack for everything but round messages. Arrays travel as raw little-endian bytes."""

from typing import Any, NamedTuple, TypeVar

import msgpack
import msgspec
import numpy as np

from hushsum_core import limits
from hushsum_core.arrays import Array
from hushsum_core.protocol import Buffer

T = TypeVar("T")


class MalformedError(Exception):
    """Bytes that do not hold the expected type. Callers know whom to blame."""


class _PlainArray(NamedTuple):
    """A class, because msgspec then works out its layout only once."""

    shape: list[int]
    raw: bytes


def pack(value: object) -> bytes:
    plain = msgspec.to_builtins(value, builtin_types=(bytes,), enc_hook=_array_to_plain)
    packed: bytes = msgpack.packb(plain)
    return packed


def unpack(data: Buffer, kind: type[T]) -> T:
    # Every item takes a byte, so no honest length exceeds the input's.
    most = min(limits.MAX_ITEMS, len(data))
    try:
        plain = msgpack.unpackb(data, max_array_len=most, max_map_len=most, max_ext_len=0)
        return msgspec.convert(plain, kind, builtin_types=(bytes,), dec_hook=_array_from_plain)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException, msgspec.MsgspecError):
        raise MalformedError from None


def _array_to_plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return [value.shape, value.astype("<f8", copy=False).tobytes()]
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(type(value))


def _array_from_plain(_kind: type, plain: Any) -> Array:
    shape, raw = msgspec.convert(plain, _PlainArray, builtin_types=(bytes,))
    array = np.frombuffer(raw, dtype="<f8").reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError("not finite")
    return array
