"""An analyst's request in a standing study. It is data alone: a plan and a method."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Annotated

import msgspec

from hushsum_core.errors import InputError, listed
from hushsum_core.models.model import Model, changed_fields
from hushsum_core.protocol import wire
from hushsum_core.protocol.control import Count, Token
from hushsum_core.protocol.standing import Names
from hushsum_core.study import Study
from hushsum_core.study.members import Member
from hushsum_core.study.plan import PLAN_METHOD, PLAN_VERSION, UNNAMED, Plan

SHORT_ID_DIGITS = 8
_HINT_BYTES = 4


class Request(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """`study` is a digest, `asker` a key and `time` Unix seconds.

    The answer is sealed to the two fresh keys, which also make each request unique. The `id` does
    not travel: it is the hash of the bytes that were signed.

    If the study is a directory, the digest is that of its part for the asker and these `parties`.
    `hints` has the start of each field's digest, only so that a difference can be named.
    """

    study: Token
    asker: Token
    plan: Plan
    method: str
    time: Count
    ephemeral_key: Token
    kem_key: Annotated[bytes, msgspec.Meta(max_length=1184)]
    parties: Names = ()
    hints: dict[str, Token] = {}
    id: bytes = b""

    def body(self) -> bytes:
        """Without defaults, so that a release with more options can ask an earlier one."""
        return wire.pack(changed_fields(self) | {"plan": self.plan.plain()})

    @property
    def subject(self) -> str:
        """A hash of who asks for what, which is the same when they ask again. Owners approve it."""
        # Sorting the keys would lose the order of a plan's criteria.
        what: object = msgspec.json.encode(self.plan.plain())
        if self.plan.is_single:
            what = changed_fields(self.plan.steps[UNNAMED])
        asked = (self.study, self.asker, what, self.method)
        return hashlib.sha256(msgspec.json.encode(asked, order="sorted")).hexdigest()

    @property
    def short_id(self) -> str:
        return self.subject[:SHORT_ID_DIGITS]

    def asked_by(self, study: Study) -> Member:
        if (asker := study.member_with(self.asker)) is None:
            raise _invalid("is not from a member of this study")
        return asker

    def _agreed_part(self, standing: Study) -> Study:
        part = standing
        if standing.is_directory:
            if unknown := [name for name in self.parties if name not in standing.names]:
                raise _invalid(f"is for {listed(unknown)}, whom this copy of the study lacks")
            if len(set(self.parties)) < 2:
                raise _invalid("names fewer than two sites")
            part = standing.part_for(self.asked_by(standing), self.parties)
        if self.study != part.digest:
            ours = hints_of(part)
            differing = [name for name in ours if ours[name] != self.hints.get(name)]
            where = f", which differs in {listed(differing, 3)}" if self.hints and differing else ""
            raise _invalid(f"is from another copy of the study{where}")
        return part

    def study_in(self, standing: Study) -> Study:
        """The study of this one run. Its digest, and so each of its keys, depends on the id."""
        if any(model.dimension is not None for model in self.plan.steps.values()):
            raise _invalid("is for a custom objective, which no site would run")
        if self.plan.version != PLAN_VERSION:
            raise _invalid(f"has a plan of version {self.plan.version}, which needs an upgrade")
        if not (self.plan.is_single or self.method == PLAN_METHOD):
            raise _invalid(f"has a plan, which only {PLAN_METHOD} computes")
        run = self._agreed_part(standing).running(self.plan, self.method)
        return dataclasses.replace(run, parent=standing, request=self.id)

    def describe(self) -> str:
        if self.plan.is_single:
            return describe_model(self.plan.steps[UNNAMED])
        return f"the plan {self.plan.title!r}, with {len(self.plan.steps):,} step(s)"


def hints_of(study: Study) -> dict[str, bytes]:
    return {name: digest[:_HINT_BYTES] for name, digest in study.field_digests.items()}


def request_id_of(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()


def read_request(body: bytes) -> Request:
    try:
        return msgspec.structs.replace(wire.unpack(body, Request), id=request_id_of(body))
    except wire.MalformedError:
        raise _invalid("has the wrong shape") from None


def _invalid(what: str) -> InputError:
    return InputError(f"The request {what}.", public=f"the request {what}")


def describe_model(model: Model) -> str:
    return describe_options(changed_fields(model))


def describe_options(options: Mapping[str, object]) -> str:
    return "; ".join(f"{key} = {value}" for key, value in options.items())
