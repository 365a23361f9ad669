"""An analyst's request in a standing study. It is data alone: a model and a method."""

import dataclasses
import hashlib
from typing import Annotated

import msgspec

from hushsum_core.errors import InputError
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model, changed_fields
from hushsum_core.protocol import wire
from hushsum_core.protocol.control import Count, Token
from hushsum_core.study import Study
from hushsum_core.study.members import Member

SHORT_ID_DIGITS = 8


class Request(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """`study` is a digest, `asker` a key and `time` Unix seconds.

    The answer is sealed to the two fresh keys, which also make each request unique. The `id` does
    not travel: it is the hash of the bytes that were signed.
    """

    study: Token
    asker: Token
    model: Model
    method: str
    time: Count
    ephemeral_key: Token
    kem_key: Annotated[bytes, msgspec.Meta(max_length=1184)]
    id: bytes = b""

    def body(self) -> bytes:
        """Without defaults, so that a release with more options can ask an earlier one."""
        return wire.pack(changed_fields(self) | {"model": changed_fields(self.model)})

    @property
    def subject(self) -> str:
        """A hash of who asks for what, which is the same when they ask again. Owners approve it."""
        asked = (self.study, self.asker, changed_fields(self.model), self.method)
        return hashlib.sha256(msgspec.json.encode(asked, order="sorted")).hexdigest()

    @property
    def short_id(self) -> str:
        return self.subject[:SHORT_ID_DIGITS]

    def asked_by(self, study: Study) -> Member:
        caller = study.caller_with(self.asker)
        if self.study != study.digest or caller is None:
            raise _invalid("is not from a member of this study")
        return study.callers[caller]

    def study_in(self, standing: Study) -> Study:
        """The study of this one run. Its digest, and so each of its keys, depends on the id."""
        if self.model.dimension is not None:
            raise _invalid("is for a custom objective, which no site would run")
        run = msgspec.convert(changed_fields(standing.run) | {"method": self.method}, Settings)
        return dataclasses.replace(
            standing, fixed_model=self.model, run=run, parent=standing, request=self.id
        )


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
    return "; ".join(f"{key} = {value}" for key, value in changed_fields(model).items())
