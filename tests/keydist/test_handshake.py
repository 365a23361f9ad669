import dataclasses

import pytest
from msgspec.structs import replace

from hushsum import InputError, PartyError
from hushsum_core.methods.settings import Settings
from hushsum_keydist import channel
from hushsum_keydist.derive import EphemeralKemKey, EphemeralKey, ForgeryError
from hushsum_keydist.handshake import Handshake
from hushsum_keydist.identity import Identity
from support.keyed import agree, exchange, greet, roster


def test_each_directed_link_of_each_attempt_has_its_own_secret():
    study, identities, _ = roster()
    secrets = []
    for keys in (agree(study, identities), agree(study, identities)):
        for sender, receiver in study.graph.edges:
            assert keys[sender].link(sender, receiver) == keys[receiver].link(sender, receiver)
            secrets.append(keys[sender].link(sender, receiver)[0])
    assert len(set(secrets)) == len(secrets) == 12


@pytest.mark.parametrize(
    ("run", "can_derive"),
    [
        ({}, False),
        ({"link_keys": "shared"}, True),
        ({"method": "paper"}, True),
        ({"method": "paper", "link_keys": "pairwise"}, False),
    ],
)
def test_whether_a_member_can_derive_the_key_of_two_others(run, can_derive):
    keys = agree(*roster(**run)[:2])
    assert (keys[2].link(0, 1) == keys[0].link(0, 1)) is can_derive


def test_a_swapped_unsigned_or_foreign_hello_is_caught():
    study, identities, _ = roster()
    other_study = dataclasses.replace(study, run=Settings(timeout=5))
    forgeries = [
        lambda hello: replace(hello, ephemeral_key=EphemeralKey().public),
        lambda hello: replace(hello, kem_key=EphemeralKemKey().public),
        lambda hello: replace(hello, snapshots=(b"older",)),
        lambda hello: Handshake(study, Identity(), 1).hello,
        lambda hello: Handshake(other_study, identities[1], 1).hello,
    ]
    for forge in forgeries:
        sides = greet(study, identities)
        hellos = [sides[0].hello, forge(sides[1].hello), sides[2].hello]
        with pytest.raises(PartyError, match="a key that party1 did not sign"):
            sides[0].begin(hellos)
        with pytest.raises(PartyError, match="replaced this party's own"):
            sides[1].begin(hellos)


def test_an_old_hello_shown_to_one_party_gives_it_no_key():
    study, identities, _ = roster()
    old, sides = greet(study, identities), greet(study, identities)
    sides[0].begin([side.hello for side in sides])
    sides[1].begin([sides[0].hello, sides[1].hello, old[2].hello])
    with pytest.raises(PartyError, match="changed the shared key"):
        sides[1].accept(sides[0].grants()[:1])


def test_confirmation_catches_different_shared_keys_and_keys_are_issued_once():
    sides = greet(*roster()[:2])
    for side in sides:
        side.begin([other.hello for other in sides])
    for side, grants in zip(sides, exchange(sides), strict=True):
        side.accept(grants)
    sides[1]._shared_key = bytes(32)
    with pytest.raises(PartyError, match="showed party1 other keys"):
        sides[2].finish([side.proof() for side in sides])
    proofs = [sides[0].proof(place) for place in range(3)]
    sides[0].finish(proofs)
    with pytest.raises(PartyError):
        sides[0].finish(proofs)


def test_the_coordinators_channel_admits_the_roster_only():
    study, identities, hub = roster()
    caller = channel.Caller(study, identities[1], "party1")
    met = channel.answer(study, hub, caller.greeting)
    record = caller.finish(met.reply).frame("hello")[4:]
    assert (met.party, met.channel.open(record)) == (1, b"\xa5hello")
    replayed = channel.answer(study, hub, caller.greeting)
    for listener in (met, replayed):
        with pytest.raises(ForgeryError):
            listener.channel.open(record)

    stranger = channel.Caller(study, Identity(), "party1")
    refused = channel.answer(study, hub, stranger.greeting)
    assert refused.channel is None
    with pytest.raises(InputError, match="different key for party1"):
        stranger.finish(refused.reply)
    with pytest.raises(InputError, match="different key from the one in party1's study"):
        caller.finish(channel.answer(study, Identity(), caller.greeting).reply)


def test_both_ends_name_a_different_protocol_version(monkeypatch):
    study, identities, hub = roster()
    caller = channel.Caller(study, identities[0], "party0")
    with monkeypatch.context() as patch:
        patch.setattr(channel, "PROTOCOL_VERSION", 99)
        met = channel.answer(study, hub, caller.greeting)
    assert (met.party, met.channel) == (0, None)
    assert met.objection == f"it speaks protocol version {channel.PROTOCOL_VERSION}, not 99"
    with pytest.raises(
        InputError, match=f"version 99, and party0 speaks version {channel.PROTOCOL_VERSION}"
    ):
        caller.finish(met.reply)
