"""What sites and analysts say to a standing study's coordinator, before and after each run."""

from typing import Annotated, Literal

import msgspec

from hushsum_core import limits
from hushsum_core.protocol import Buffer, wire
from hushsum_core.protocol.control import AlreadyConnected, Count, End, Message, Text, Token

Names = tuple[Annotated[str, msgspec.Meta(max_length=limits.MAX_NAME_CHARS)], ...]
State = Literal["queued", "missing", "review", "approval", "running", "blocked"]
# All that others hear of why a site is not ready.
Trouble = Literal["", "table", "disk", "ledger", "policy", "files"]
_TROUBLES = {
    "": "",
    "table": "its table cannot be read",
    "disk": "its state folder is full or cannot be written",
    "ledger": "its ledger cannot be used",
    "policy": "its policy refuses the study",
    "files": "its changed study or site file cannot be used",
}

# Even a slow link carries so much between two signs of life.
_PIECE_BYTES = 2**16


class Ping(Message, frozen=True):
    """A sign of life. A site lists the short ids of the requests that wait for its owner."""

    waiting: Annotated[tuple[Text, ...], msgspec.Meta(max_length=limits.MAX_WAITING)] = ()
    trouble: Trouble = ""


class Columns(Message, frozen=True):
    """The names that a site offers."""

    names: Annotated[Names, msgspec.Meta(max_length=limits.MAX_COLUMNS)]


class Look(Message, frozen=True):
    """An analyst's call for an `Overview`."""


class Ask(Message, frozen=True):
    """A signed request. The coordinator passes it to each site when its turn has come."""

    body: Annotated[bytes, msgspec.Meta(max_length=limits.MAX_REQUEST_BYTES)]
    signature: Token


class Verdict(Message, frozen=True):
    """A site's judgement of a request. No data has moved yet.

    A request is `repeated` if it has run there before. It has `failed` if the site is at fault.
    `stored` names an earlier run of it on the same values, whose result the site still has.
    """

    request: Token
    verdict: Literal["ready", "waiting", "refused", "repeated", "failed"]
    reason: Text = ""
    stored: Text = ""


class Answer(Message, frozen=True):
    """How the run ended at a site. Only the analyst can open `sealed`."""

    request: Token
    exit_code: Count
    sealed: bytes


class Progress(Message, frozen=True):
    """The answer to a Ping. A site is told only which `request` is in hand, if any.

    `hold_up` is why the run stands still, or why the request needs approval.
    """

    request: bytes = b""
    state: State = "queued"
    awaited: Names = ()
    hold_up: str = ""
    rounds: Count = 0
    relative_error: float | None = None
    step: Count = 0


class Health(msgspec.Struct, frozen=True):
    """One site, as the coordinator knows it. `waiting` counts the requests for its owner.

    `differences` names where its copy of the study is not the coordinator's.
    """

    name: str
    up: bool = False
    trouble: Trouble = ""
    waiting: Count = 0
    differences: str = ""

    @property
    def ready(self) -> bool:
        return self.up and not self.trouble

    @property
    def cause(self) -> str:
        return _TROUBLES[self.trouble]


class Overview(Message, frozen=True):
    """Each site of the coordinator's study, and by name the `columns` of those that are up."""

    sites: tuple[Health, ...] = ()
    columns: dict[str, Names] = msgspec.field(default_factory=dict)


class InRun(Message, frozen=True):
    """A message of `protocol.control` for a request's run, which so needs no new connection."""

    request: Token
    packed: bytes


class Start(Message, frozen=True):
    """The call to run, or to answer with the result that all sites have `stored`."""

    request: bytes
    stored: bool = False


class Again(Message, frozen=True):
    """The run broke off. A request runs only once, so the analyst must sign another."""

    reason: str


class Answers(Message, frozen=True):
    """Each party's sealed answer, in turn."""

    sealed: tuple[bytes, ...]


class Piece(Message, frozen=True):
    """A part of an `Answer` or of `Answers`, which can be longer than any one message."""

    data: bytes
    last: bool


class More(Message, frozen=True):
    """The analyst's call for another `Piece`, so that the coordinator floods no slow link."""


Upward = Ping | Columns | Look | Ask | Verdict | Answer | Piece | More | InRun
Downward = (
    Progress | Overview | Ask | Start | Again | Answers | Piece | InRun | AlreadyConnected | End
)


def pieces(message: Answer | Answers) -> list[Piece]:
    packed = wire.pack(message)
    return [
        Piece(packed[start : start + _PIECE_BYTES], last=start + _PIECE_BYTES >= len(packed))
        for start in range(0, len(packed), _PIECE_BYTES)
    ]


class Reassembly:
    """One connection's pieces so far."""

    def __init__(self) -> None:
        self._held = bytearray()

    def add(self, piece: Piece) -> bytearray | None:
        """The packed message, once it is whole."""
        self._held += piece.data
        if len(self._held) > limits.MAX_RESULT_BYTES + limits.MAX_CONTROL_BYTES:
            raise wire.MalformedError
        if not piece.last:
            return None
        whole = self._held
        self._held = bytearray()
        return whole


def read_upward(data: Buffer) -> Upward:
    return wire.unpack(data, Upward)  # type: ignore[arg-type]


def read_downward(data: Buffer) -> Downward:
    return wire.unpack(data, Downward)  # type: ignore[arg-type]
