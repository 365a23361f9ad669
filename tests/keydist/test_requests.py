"""Only a member can ask, and only the one who asked can read the answer."""

import dataclasses
import hashlib
from unittest.mock import Mock

import msgpack
import pytest
from msgspec.structs import replace

from hushsum import InputError, PartyError
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.protocol.standing import Ask
from hushsum_core.study.plan import Plan
from hushsum_core.study.request import read_request
from hushsum_keydist.derive import EphemeralKey
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker, Outcome, seal_answer, verified
from support.keyed import standing_roster

STUDY, SITES, HUB, ANA = standing_roster()
MODEL, RESULT = Model(formula="y ~ a"), Outcome(result=b"the coefficients")


def asking(identity=ANA, study=STUDY):
    return Asker(study, identity, MODEL, "sealed", 0)


def signed(**changes):
    body = replace(asking().request, id=b"", **changes).body()
    return Ask(body, ANA.sign("request", body))


@pytest.mark.parametrize("identity", [ANA, SITES[1]])
def test_an_analyst_or_a_party_may_ask(identity):
    asker = asking(identity)
    assert verified(STUDY, asker.ask) == asker.request


@pytest.mark.parametrize(
    "ask",
    [
        asking(Identity()).ask,
        asking(HUB).ask,
        asking(study=dataclasses.replace(STUDY, run=Settings(timeout=5))).ask,
        Ask(signed(plan=Plan.single(Model(formula="y ~ hiv"))).body, asking().ask.signature),
        signed(ephemeral_key=bytes(32)),
        signed(kem_key=b""),
        Ask(b"noise", b""),
    ],
    ids=["stranger", "coordinator", "other study", "changed", "zero key", "no key", "noise"],
)
def test_any_other_request_is_refused(ask):
    with pytest.raises(InputError, match=r"^The request"):
        verified(STUDY, ask)


def test_a_request_cannot_bring_an_objective_of_its_own():
    with pytest.raises(InputError, match="custom objective"):
        replace(asking().request, plan=Plan.single(Model(dimension=2))).study_in(STUDY)


def test_each_request_has_its_own_keys_but_the_same_subject():
    one, other = asking().request, asking().request
    assert one.study_in(STUDY).digest != other.study_in(STUDY).digest
    assert one.study_in(STUDY).fingerprint == STUDY.fingerprint
    changes = (
        {"asker": SITES[0].public},
        {"method": "tracking"},
        {"study": b""},
        {"plan": Plan.single(Model(formula="y ~ a", l2=1))},
    )
    assert one.subject == other.subject not in [replace(one, **each).subject for each in changes]


@pytest.mark.parametrize("lost", ["_ephemeral", "_kem"])
def test_an_answer_opens_only_with_both_of_the_requests_keys(lost):
    asker = asking()
    sealed = seal_answer(SITES[0], asker.request, RESULT)
    assert RESULT.result not in sealed and asker.open(STUDY.parties[0], sealed) == RESULT
    setattr(
        asker,
        lost,
        EphemeralKey() if lost == "_ephemeral" else Mock(decapsulate=lambda _: bytes(32)),
    )
    with pytest.raises(PartyError):
        asker.open(STUDY.parties[0], sealed)


def test_the_coordinator_can_neither_forge_an_answer_nor_pass_off_another():
    asker = asking()
    for identity, request in (
        (HUB, asker.request),
        (SITES[1], asker.request),
        (SITES[0], replace(asker.request, id=asking().request.id)),
    ):
        with pytest.raises(PartyError, match="an answer that party0 did not give"):
            asker.open(STUDY.parties[0], seal_answer(identity, request, RESULT))


def test_a_request_names_no_default_and_is_known_by_its_signed_bytes():
    study, _, _, ana = standing_roster()
    body = Asker(study, ana, Model(formula="y ~ a"), "sealed", 0).ask.body
    fields = msgpack.unpackb(body)
    assert fields["plan"] == {"title": "", "steps": {"": {"formula": "y ~ a"}}}
    fields["plan"]["steps"][""]["l2"] = 0.0
    spelt_out = msgpack.packb(fields | {"id": b"mine"})
    for each in (body, spelt_out):
        assert read_request(each).id == hashlib.sha256(each).digest()
