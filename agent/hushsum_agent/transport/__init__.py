"""How records travel between parties, and how an agent reaches the coordinator."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Protocol

from hushsum_core.protocol import Buffer
from hushsum_core.protocol.timeouts import Timeouts
from hushsum_core.study.members import Address, Member

if TYPE_CHECKING:
    from hushsum_agent.transport.links import Links

# By a receiver's place among the members: who it is, and the ticket that it will ask for.
Peers = dict[int, tuple[Member, bytes]]


class Transport(Protocol):
    """A carrier of encrypted records. It may lose, repeat and reorder them; sending never blocks.

    The first four methods belong to the event loop's thread, and the rest to the worker's.
    """

    address: Address

    def authenticating(self, admits: Callable[[bytes], bool]) -> AbstractContextManager[None]:
        """Within the block, let in the callers whose tickets `admits` accepts."""

    def count_rejected(self) -> int: ...

    def wake(self) -> None:
        """Interrupt `receive` or `poll`. Any thread may."""

    def stop_accepting(self) -> None: ...

    def connect(self, peers: Peers, timeouts: Timeouts) -> None:
        """Replace the connections along the out-edges."""

    def start(self, links: "Links") -> None:
        """Give the peers a moment to prove themselves, before the first record."""

    def probe(self, links: "Links") -> bool:
        """Ask what has arrived, and renew the connections that stay silent. True if news came."""

    def transmitter(self, receiver: int) -> Callable[[Buffer], None]: ...

    def reply(self, route: bytes, record: Buffer) -> None:
        """Send back along the connection that a record came by."""

    def receive(self, links: "Links") -> bool | None:
        """Pass `links` one record, by the fastest way. False to pause; None after a silence."""

    def poll(self, links: "Links", seconds: float) -> bool:
        """Pass `links` whatever arrives first, acknowledgements included. True if it is news."""

    def close(self) -> None: ...
