"""A study: the model, the settings and the roster that every party holds alike."""

import dataclasses
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import msgspec

from hushsum_core import limits
from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.files import read_text
from hushsum_core.methods.settings import Settings
from hushsum_core.models.formula.tokens import tidy
from hushsum_core.models.model import Model, changed_fields
from hushsum_core.network.graphs import GRAPH_NAMES, Graph, named_graph, parse_edge_list
from hushsum_core.protocol.timeouts import Timeouts
from hushsum_core.study.members import Member
from hushsum_core.study.plan import UNNAMED, Plan

FINGERPRINT_DIGITS = 12
_LABEL_DIGITS = 6


@dataclass(frozen=True)
class Study:
    """A study, which the first party leads. `graph_file` is the edge list of `run.graph`.

    A standing study has no `fixed_model`. Each request makes an ordinary study of it, which has
    that `request`'s id and keeps the standing one as its `parent`. A study with a `plan` runs that,
    and has a `fixed_model` only if the plan is a single request.
    """

    fixed_model: Model | None
    run: Settings
    coordinator: Member
    parties: tuple[Member, ...]
    graph: Graph
    graph_file: Path | None = None
    version: int = 1
    relay: str | None = None
    analysts: tuple[Member, ...] = ()
    parent: "Study | None" = None
    request: bytes = b""
    plan: Plan | None = None

    @property
    def standing(self) -> bool:
        return self.fixed_model is None and self.plan is None

    @property
    def is_directory(self) -> bool:
        """Whether copies may differ, so long as the members of each run agree on that run."""
        return self.standing and self.version >= 3

    @property
    def label(self) -> str:
        """What tells it from a site's other studies, whoever joins or leaves."""
        hub = self.coordinator
        return _digest((hub.key, self.relay or str(hub.address))).hex()[:_LABEL_DIGITS]

    @property
    def dimension(self) -> int | None:
        return None if self.fixed_model is None else self.fixed_model.dimension

    @property
    def keeps_result(self) -> bool:
        """Whether its request goes on without the analyst, who can fetch the result later."""
        return self.plan is not None and (self.version >= 3 or not self.plan.is_single)

    def part_for(self, asker: Member, names: Sequence[str]) -> "Study":
        """What the members of one run must agree on, in a directory."""
        places = [place for place, name in enumerate(self.names) if name in names]
        return dataclasses.replace(
            self,
            parties=tuple(self.parties[place] for place in places),
            graph=self.graph_among(places),
            analysts=(asker,),
        )

    def running(self, plan: Plan, method: str) -> "Study":
        """This study among the plan's sites, with the plan to run."""
        places = plan.places_among(self.names)
        settings = changed_fields(self.run) | {"method": method}
        if not plan.is_single:
            settings.pop("step", None)
        return dataclasses.replace(
            self,
            fixed_model=plan.steps[UNNAMED] if plan.is_single else None,
            run=msgspec.convert(settings, Settings),
            parties=tuple(self.parties[place] for place in places),
            graph=self.graph_among(places),
            plan=plan,
        )

    def steps(self) -> "dict[str, Study]":
        """Each model that it runs, as a study of its own."""
        if self.plan is None:
            return {UNNAMED: self}
        return {
            name: dataclasses.replace(self, fixed_model=model, plan=None)
            for name, model in self.plan.models.items()
        }

    @property
    def model(self) -> Model:
        if self.fixed_model is None:
            raise InputError(
                "This is a standing study, which has no [model]. A site takes part with `hushsum "
                "serve`, and an analyst asks with `hushsum fit --study`."
            )
        return self.fixed_model

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(party.name for party in self.parties)

    @property
    def members(self) -> tuple[Member, ...]:
        return (self.coordinator, *self.parties)

    @property
    def callers(self) -> tuple[Member, ...]:
        """Everyone who dials the coordinator."""
        return (*self.parties, *self.analysts)

    def relayed(self, a: Member, b: Member) -> bool:
        """A member with no address may reach nothing but the relay, in either direction."""
        return self.relay is not None and (a.address is None or b.address is None)

    def route(self, caller: Member, called: Member) -> str:
        """Where one member looks for another, for messages."""
        return (
            f"through the relay {self.relay}"
            if self.relayed(caller, called)
            else f"at {called.address}"
        )

    @cached_property
    def field_digests(self) -> dict[str, bytes]:
        """A hash of each setting's meaning, so that a mismatch can be named.

        Comments, spacing and line ends do not count. Nor does a setting left at its default, so
        a release that adds one keeps the hashes of older studies.
        """
        fields = {
            f"{table}.{name}": value
            for table, struct in (("model", self.fixed_model), ("run", self.run))
            if struct is not None
            for name, value in changed_fields(struct).items()
        }
        is_listed = self.graph_file or (self.is_directory and self.run.graph not in GRAPH_NAMES)
        fields["run.graph"] = self.graph.edge_sets if is_listed else self.run.graph
        if self.version > 1:
            fields["version"] = self.version
            if isinstance(formula := fields.get("model.formula"), str):
                fields["model.formula"] = tidy(formula)
        if self.relay is not None:
            fields["relay.address"] = self.relay
        if self.request:
            fields["the request"] = self.request
        fields |= {f"analysts.{analyst.name}.key": analyst.key for analyst in self.analysts}
        fields["the list or order of parties"] = self.names
        tables = ["coordinator", *(f"parties.{name}" for name in self.names)]
        for table, member in zip(tables, self.members, strict=True):
            fields[f"{table}.key"] = member.key
            fields[f"{table}.address"] = str(member.address)
        return {name: _digest(value) for name, value in fields.items()}

    @cached_property
    def digest(self) -> bytes:
        return _digest(self.field_digests)

    @property
    def full_fingerprint(self) -> str:
        """That of the file which the members hold, whatever the request."""
        return (self.parent or self).digest.hex()

    @property
    def fingerprint(self) -> str:
        """Short enough to compare by phone."""
        return self.full_fingerprint[:FINGERPRINT_DIGITS]

    @property
    def timeouts(self) -> Timeouts:
        return Timeouts(self.run.timeout, len(self.parties))

    def differences(self, theirs: dict[str, bytes]) -> list[str]:
        ours = self.field_digests
        return sorted(name for name in ours | theirs if ours.get(name) != theirs.get(name))

    def place_of(self, key: bytes) -> int | None:
        return next((i for i, party in enumerate(self.parties) if party.key == key), None)

    def caller_with(self, key: bytes) -> int | None:
        return next((i for i, caller in enumerate(self.callers) if caller.key == key), None)

    def member_with(self, key: bytes) -> Member | None:
        return next((caller for caller in self.callers if caller.key == key), None)

    def graph_among(self, members: Sequence[int]) -> Graph:
        """The graph when only `members` take part. A named one is laid anew over them."""
        if len(members) == len(self.parties):
            return self.graph
        if self.run.graph in GRAPH_NAMES:
            return named_graph(self.run.graph, len(members))
        graph = self.graph.among(members)
        graph.require_strongly_connected([self.names[member] for member in members])
        return graph


def _digest(value: object) -> bytes:
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).digest()


def check_names(names: Sequence[str], analysts: Sequence[str] = ()) -> None:
    if len(names) < 2:
        raise InputError(f"A joint fit needs two parties or more, not {len(names)}. Add some.")
    limits.require_within(len(names), limits.MAX_PARTIES, "parties", "Merge some of them.")
    limits.require_within(len(analysts), limits.MAX_PARTIES, "analysts", "Remove some of them.")
    if len(set(everyone := [*names, *analysts])) < len(everyone):
        raise InputError("Two members have the same name. Give each its own.")
    for name in everyone:
        if not (name.strip() and name.isprintable() and len(name) <= limits.MAX_NAME_CHARS):
            raise InputError(
                f"The party name {name[:80]!r} cannot be used. Give 1 to "
                f"{limits.MAX_NAME_CHARS} printable characters."
            )


def load_graph(spec: str, names: Sequence[str], folder: Path) -> tuple[Graph, Path | None]:
    """The graph that `spec` names or, if it has a line end, lists. With its file, if it has one."""
    if spec in GRAPH_NAMES:
        return named_graph(spec, len(names)), None
    if "\n" in spec:
        graph = parse_edge_list(spec, names, "The graph's list of edges")
        graph.require_strongly_connected(names)
        return graph, None
    path = folder / spec
    try:
        text = read_text(path, "edge list")
    except InputError as error:
        if isinstance(error.__context__, FileNotFoundError):
            hint = did_you_mean(spec, GRAPH_NAMES)
            raise InputError(f"The graph {spec!r} is neither a name nor a file. {hint}") from None
        raise
    graph = parse_edge_list(text, names, str(path))
    graph.require_strongly_connected(names)
    return graph, path
