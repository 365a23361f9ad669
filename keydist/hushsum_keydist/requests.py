"""Requests that only a member can make, and answers that only that member can read.

An answer is sealed to the request's fresh X25519 and ML-KEM-768 keys, and signed by its site.
"""

import msgspec
from msgspec.structs import replace

from hushsum_core import limits
from hushsum_core.errors import InputError, peer_fault, sentence
from hushsum_core.models.model import Model
from hushsum_core.protocol import wire
from hushsum_core.protocol.standing import Ask
from hushsum_core.study import Study
from hushsum_core.study.members import Member
from hushsum_core.study.plan import Plan
from hushsum_core.study.request import Request, hints_of, read_request
from hushsum_keydist import records
from hushsum_keydist.derive import (
    EphemeralKemKey,
    EphemeralKey,
    ForgeryError,
    derive_key,
    encapsulate,
)
from hushsum_keydist.identity import Identity, verify


class Outcome(msgspec.Struct, frozen=True):
    """What a site tells the analyst: the public text of its error, or its result's `digest`.

    The leader alone also sends the `result`. It is `stored` if an earlier run has given it.
    """

    exit_code: int = 0
    reason: str = ""
    digest: bytes = b""
    result: bytes = b""
    stored: bool = False


class _Sealed(msgspec.Struct, frozen=True, array_like=True):
    ephemeral_key: bytes
    ciphertext: bytes
    record: bytes
    signature: bytes


class Asker:
    """The analyst's side of one request. `study` is that of its run."""

    def __init__(
        self, study: Study, identity: Identity, asked: Model | Plan, method: str, time: int
    ) -> None:
        self._ephemeral = EphemeralKey()
        self._kem = EphemeralKemKey()
        fresh = (self._ephemeral.public, self._kem.public)
        plan = Plan.single(asked) if isinstance(asked, Model) else asked
        request = Request(study.digest, identity.public, plan, method, time, *fresh)
        if study.is_directory:
            names = tuple(study.names[place] for place in plan.places_among(study.names))
            part = study.part_for(request.asked_by(study), names)
            request = replace(request, study=part.digest, parties=names, hints=hints_of(part))
        body = request.body()
        limits.require_within(
            len(body), limits.MAX_REQUEST_BYTES, "bytes in a request", "Shorten the model."
        )
        self.request = read_request(body)
        self.study = self.request.study_in(study)
        self.ask = Ask(body, identity.sign("request", body))

    def open(self, site: Member, sealed: bytes) -> Outcome:
        request = self.request.id
        try:
            fresh, ciphertext, record, signature = msgspec.structs.astuple(
                wire.unpack(sealed, _Sealed)
            )
            verify(site.key, signature, "answer", request, fresh, ciphertext, record)
            both = self._kem.decapsulate(ciphertext) + self._ephemeral.agree(fresh)
            opener = records.FreshOpener(*_stream(both, request, fresh, ciphertext))
            return wire.unpack(opener.open_fresh(record), Outcome)
        except (ForgeryError, wire.MalformedError):
            what = f"passed on an answer that {site.name} did not give to this request"
            raise peer_fault("The coordinator", what) from None


def verified(study: Study, ask: Ask) -> Request:
    """The request, if a member has signed it and this copy of the study agrees with theirs."""
    request = read_request(ask.body)
    try:
        verify(request.asked_by(study).key, ask.signature, "request", ask.body)
        EphemeralKey().agree(request.ephemeral_key)
        encapsulate(request.kem_key)
    except ForgeryError:
        reason = "the request has a signature or a key that is not valid"
        raise InputError(sentence(f"{reason}."), public=reason) from None
    request.study_in(study)
    return request


def seal_answer(identity: Identity, request: Request, outcome: Outcome) -> bytes:
    fresh = EphemeralKey()
    secret, ciphertext = encapsulate(request.kem_key)
    both = secret + fresh.agree(request.ephemeral_key)
    sealer = records.Sealer(*_stream(both, request.id, fresh.public, ciphertext))
    parts = (fresh.public, ciphertext, bytes(sealer.seal(wire.pack(outcome))))
    return wire.pack(_Sealed(*parts, identity.sign("answer", request.id, *parts)))


def _stream(secret: bytes, request: bytes, *public: bytes) -> tuple[bytes, bytes, int, int]:
    return derive_key(secret, "answer", request, *public), request, records.GRANT, 0
