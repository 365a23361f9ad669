"""What one viewer holds after a run. This is all that a reconstruction is given."""

from collections import defaultdict
from dataclasses import dataclass, field

from hushsum_core.network.graphs import Edge, EdgeSet, Graph
from hushsum_core.network.ring import Limbs

# Each link's messages, in the order sent.
Traffic = dict[Edge, list[bytes]]


@dataclass
class PartyLog:
    """What passed through one party: its plaintexts, its keys, and its part in each total.

    `link_keys` has the secret and context of every link, as far as this party can derive them.
    """

    messages: Traffic = field(default_factory=lambda: defaultdict(list))
    link_keys: dict[Edge, tuple[bytes, bytes]] = field(default_factory=dict)
    pair_secrets: dict[int, bytes] = field(default_factory=dict)
    names: list[tuple[str, ...]] = field(default_factory=list)
    shares: list[Limbs] = field(default_factory=list)
    masks: list[Limbs] = field(default_factory=list)


@dataclass(frozen=True)
class Public:
    """What every viewer knows. That is not the seed, which stands in for private randomness.

    `script` has each round's edges in a run that fixes them. `transcript` is the hash of the
    signed handshake keys.
    """

    names: tuple[str, ...]
    graph: Graph
    script: tuple[EdgeSet, ...]
    step: float | None
    transcript: bytes

    def possible_edges(self, round_number: int) -> EdgeSet:
        return self.script[round_number] if self.script else self.graph.edges


@dataclass(frozen=True)
class View:
    """One viewer's knowledge. `members` are the curious parties, `readable` their plaintexts.

    `wire` has a wiretapper's encrypted records, and `control` all that the coordinator was sent.
    """

    public: Public
    members: dict[int, PartyLog] = field(default_factory=dict)
    readable: Traffic = field(default_factory=dict)
    wire: Traffic = field(default_factory=dict)
    control: tuple[bytes, ...] = ()

    @property
    def honest(self) -> list[int]:
        return [party for party in range(self.public.graph.size) if party not in self.members]
