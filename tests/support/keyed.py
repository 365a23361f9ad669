"""Real handshakes among parties in one process."""

import dataclasses

from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.network.graphs import named_graph
from hushsum_core.study import Study
from hushsum_core.study.members import Address, Member
from hushsum_keydist.handshake import Handshake
from hushsum_keydist.identity import Identity


def roster(size=3, **run):
    """A study, its parties' identities and the coordinator's."""
    identities = [Identity() for _ in range(size + 1)]
    *parties, coordinator = (
        Member(f"party{place}", identity.public, Address("127.0.0.1", 1 + place))
        for place, identity in enumerate(identities)
    )
    settings = Settings(**run)
    graph = named_graph(settings.graph, size)
    study = Study(Model(dimension=2), settings, coordinator, tuple(parties), graph)
    return study, identities[:-1], identities[-1]


def standing_roster(size=3, version=2, **run):
    """A standing study, its parties' identities, the coordinator's and the analyst's."""
    study, identities, hub = roster(size, method="sealed", **run)
    ana = Identity()
    analysts = (Member("ana", ana.public, None),)
    return (
        dataclasses.replace(study, fixed_model=None, version=version, analysts=analysts),
        identities,
        hub,
        ana,
    )


def greet(study, identities):
    return [Handshake(study, identity, place) for place, identity in enumerate(identities)]


def exchange(sides):
    """What each side is granted by the earlier ones."""
    sent = [side.grants() for side in sides]
    return [[sent[early][late - early - 1] for early in range(late)] for late in range(len(sides))]


def agree(study, identities):
    """Each party's keys for one attempt."""
    sides = greet(study, identities)
    for side in sides:
        side.begin([other.hello for other in sides])
    for side, grants in zip(sides, exchange(sides), strict=True):
        side.accept(grants)
    proofs = [side.proof() for side in sides]
    return [side.finish(proofs) for side in sides]
