"""The messages between an agent and the coordinator. None holds data or a usable key."""

from collections.abc import Mapping
from typing import Annotated, Literal

import msgspec

from hushsum_core.limits import MAX_DETOURS, MAX_NAMED_CARRIERS
from hushsum_core.protocol import Buffer, wire

PROTOCOL_VERSION = 3
# How the ending begins that is only for a party which came back too late.
WENT_ON_WITHOUT = "The run went on without"

# Bounded, so that sums and products of counts still fit NumPy's integers.
Count = Annotated[int, msgspec.Meta(ge=0, le=2**52)]
# Bounded, so that what the coordinator passes on for many parties still fits one message.
Token = Annotated[bytes, msgspec.Meta(max_length=256)]
TrafficClass = Annotated[int, msgspec.Meta(ge=0, le=1)]
Text = Annotated[str, msgspec.Meta(max_length=300)]
Phase = Literal["loading", "joining", "preparing", "exchanging", "totals", "finishing", "done"]


class Hello(msgspec.Struct, frozen=True):
    """Fresh X25519 and ML-KEM-768 keys, signed with the party's name and the study's hash.

    `snapshots` are the labels, oldest first, of the agreed points in its checkpoint.
    """

    party: Count
    ephemeral_key: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
    kem_key: Annotated[bytes, msgspec.Meta(max_length=1184)]
    snapshots: Annotated[tuple[Token, ...], msgspec.Meta(max_length=2)]
    signature: Token


class Detour(msgspec.Struct, frozen=True):
    """A link that is `down`, or has been, and who carried its records. With none, the relay did."""

    sender: Text
    receiver: Text
    carriers: Annotated[tuple[Text, ...], msgspec.Meta(max_length=MAX_NAMED_CARRIERS)]
    down: bool

    @property
    def link(self) -> tuple[str, str]:
        return (self.sender, self.receiver)

    @property
    def way(self) -> str:
        return ", ".join(self.carriers) or "the relay"

    @property
    def news(self) -> str:
        link = f"The link from {self.sender} to {self.receiver}"
        return f"{link} is down, and goes through {self.way}." if self.down else f"{link} is back."

    def is_among(self, names: tuple[str, ...]) -> bool:
        return all(name in names for name in (*self.link, *self.carriers))


Detours = Annotated[tuple[Detour, ...], msgspec.Meta(max_length=MAX_DETOURS)]


class Message(msgspec.Struct, frozen=True, tag=True):
    """Its class's name travels with it."""


class Join(Message, frozen=True):
    """A party's first message. `process` tells a reconnection from a second process.

    In a standing study, a `role` opens the talk of `protocol.standing` instead of a run's.
    """

    process: bytes
    study: dict[str, bytes]
    only_checking: bool = False
    role: Literal["site", "analyst"] | None = None
    program: bool = False


class Offer(Message, frozen=True):
    """A party's hello. `used` is set on a reconnection if an attempt has already begun with it."""

    hello: Hello
    used: bool


class Grants(Message, frozen=True):
    """An ML-KEM ciphertext and a record for each later member. The leader's hold the shared key."""

    sealed: tuple[Annotated[bytes, msgspec.Meta(max_length=1200)], ...]


class Confirm(Message, frozen=True):
    proof: Token


class WantWindow(Message, frozen=True):
    traffic: TrafficClass
    index: Count


class Heartbeat(Message, frozen=True):
    """A sign of life with the party's metrics. `steps` grows whenever it gets anywhere.

    `silent` lists the receivers whose direct links give no answer, and `unanswered` those of them
    that no other way reaches either. `causes` says why, as far as it knows.
    Only the leader gives `relative_error`. `step` is the place of a plan's step, and `call` the
    number and the kind of a program's latest call.
    """

    phase: Phase
    computing: bool = False
    steps: Count = 0
    rounds: Count = 0
    messages: Count = 0
    bytes_sent: Count = 0
    resends: Count = 0
    refused: Count = 0
    waiting_for: Count | None = None
    unanswered: tuple[Count, ...] = ()
    silent: tuple[Count, ...] = ()
    detours: Detours = ()
    causes: tuple[tuple[Count, Text], ...] = ()
    relative_error: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None
    step: Count = 0
    call: tuple[Count, Text] = (0, "")


class Done(Message, frozen=True):
    """The news that a party has its result, or the leader's decision that there is none."""

    exit_code: Count


class Failed(Message, frozen=True):
    """A party's failure. `recoverable` marks bad input, to be mended while others wait."""

    reason: str
    recoverable: bool = True


class Membership(Message, frozen=True):
    """The answer to a Join and to each Heartbeat: who is not there, and why if that is known."""

    missing: tuple[str, ...]
    # Why the run stands still, and the receivers whose silence this party should look into.
    hold_up: str = ""
    diagnose: tuple[Count, ...] = ()
    detours: Detours = ()


class AlreadyConnected(Message, frozen=True):
    pass


class Begin(Message, frozen=True):
    hellos: tuple[Hello, ...]


class Granted(Message, frozen=True):
    """The grant of each earlier member."""

    sealed: tuple[bytes, ...]


class Confirmed(Message, frozen=True):
    proofs: tuple[bytes, ...]


class Window(Message, frozen=True):
    traffic: TrafficClass
    index: Count
    bits: bytes


class Renew(Message, frozen=True):
    """The call for a new hello, since the attempt is void."""


class End(Message, frozen=True):
    """The end of the run. Exit code 0 means that every member is done."""

    exit_code: Count
    reason: str = ""


ToCoordinator = Join | Offer | Grants | Confirm | WantWindow | Heartbeat | Done | Failed
ToAgent = Membership | AlreadyConnected | Begin | Granted | Confirmed | Window | Renew | End


def how_far(rounds: int, error: float | None) -> str:
    """A heartbeat's progress in words."""
    return f"round {rounds:,}" + ("" if error is None else f", distance about {error:.0e}")


def calls_differ(calls: Mapping[str, tuple[int, str]]) -> str:
    places = (f"call {number} of {name} is {what}" for name, (number, what) in calls.items())
    return (
        f"The parties' calls differ: {', but '.join(places)}. Every party must make the same calls "
        "in the same order, and one that restarts goes on after `me.calls` of them."
    )


def read_to_coordinator(data: Buffer) -> ToCoordinator:
    return wire.unpack(data, ToCoordinator)  # type: ignore[arg-type]


def read_to_agent(data: Buffer) -> ToAgent:
    return wire.unpack(data, ToAgent)  # type: ignore[arg-type]
