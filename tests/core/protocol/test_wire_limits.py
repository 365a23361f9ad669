"""The bounds on every message, whoever sends it."""

import msgpack
import numpy as np
import pytest
from msgspec.structs import replace

from hushsum_core.errors import PartyError
from hushsum_core.methods.party import Snapshot
from hushsum_core.protocol import control, wire
from hushsum_core.protocol.delivery import ACK_LAYOUT, ReliableReceiver, ReliableSender

HELLO = control.Hello(0, bytes(32), bytes(1184), (), b"")


@pytest.mark.parametrize(
    "message",
    [
        control.Grants((b"",) * (2**14 + 1)),
        control.Join(b"", dict.fromkeys(map(str, range(2**14 + 1)), b"")),
        control.Done(-1),
        control.Done(2**52 + 1),
        control.Confirm(bytes(257)),
        control.WantWindow(2, 0),
        control.Offer(replace(HELLO, ephemeral_key=bytes(33)), used=False),
        control.Offer(replace(HELLO, kem_key=bytes(1185)), used=False),
        control.Grants((bytes(2000),)),
        control.Offer(replace(HELLO, snapshots=(b"",) * 3), used=False),
        control.Heartbeat("totals", relative_error=float("nan")),
    ],
    ids=lambda message: type(message).__name__,
)
def test_a_control_message_out_of_bounds_is_malformed(message):
    with pytest.raises(wire.MalformedError):
        control.read_to_coordinator(wire.pack(message))


def test_an_extension_type_is_malformed_even_in_an_unknown_field():
    message = {"type": "Done", "exit_code": 0, "extra": msgpack.ExtType(1, b"x")}
    with pytest.raises(wire.MalformedError):
        control.read_to_coordinator(msgpack.packb(message))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_array_that_is_not_finite_is_malformed(bad):
    with pytest.raises(wire.MalformedError):
        wire.unpack(wire.pack(Snapshot(0, [], {"point": np.array([1.0, bad])}, {})), Snapshot)


@pytest.mark.parametrize(
    ("ack", "complaint"),
    [
        (b"short", "wrong shape"),
        (ACK_LAYOUT.pack(1, 0, 0, 0), "never sent"),
        (ACK_LAYOUT.pack(0, 0, 1, 1), "never sent"),
    ],
    ids=["short", "consumed", "probed"],
)
def test_an_impossible_acknowledgement_is_blamed_on_its_sender(ack, complaint):
    with pytest.raises(PartyError, match=f"^south .*{complaint}"):
        ReliableSender("south", bytes, [].append, [].append).on_ack(ack)


def test_a_probe_of_the_wrong_shape_is_blamed_on_its_sender():
    with pytest.raises(PartyError, match="north sent a probe of the wrong shape"):
        ReliableReceiver("north", [].append).on_probe(b"short")
