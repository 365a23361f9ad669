"""What each key, signature and tag is bound to, against a second writing of the protocol."""

import hashlib
import hmac
import struct
from unittest.mock import Mock

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec.structs import replace

from hushsum_core.errors import PartyError
from hushsum_core.protocol.control import Hello
from hushsum_keydist import channel, handshake, records
from hushsum_keydist.derive import EphemeralKey, ForgeryError
from hushsum_keydist.handshake import Handshake, issue_ticket, ticket_is_valid
from hushsum_keydist.identity import Identity
from support.keyed import exchange, greet, roster


def framed(*fields):
    return b"hushsum 1" + b"".join(struct.pack(">I", len(field)) + field for field in fields)


def hashed(*fields):
    return hashlib.sha256(framed(*fields)).digest()


def derived(secret, *fields):
    extracted = hmac.digest(bytes(32), secret, "sha256")
    return hmac.digest(extracted, framed(*fields) + b"\1", "sha256")


def opened(secret, context, stream, record):
    record, key = bytes(record), derived(secret, b"records", bytes([stream, 0]))
    return AESGCM(key).decrypt(record[:12], record[12:], context)


def begun(size=3):
    sides = greet(*roster(size)[:2])
    for side in sides:
        side.begin([other.hello for other in sides])
    return sides


def test_every_key_of_an_attempt_is_derived_as_the_protocol_page_says():
    study, identities, _ = roster(2)
    leader, fresh = Handshake(study, identities[0], 0), EphemeralKey()
    kem = MLKEM768PrivateKey.generate()
    public = (fresh.public, kem.public_key().public_bytes_raw())
    claims = [
        (study.digest, b"party0", leader.hello.ephemeral_key, leader.hello.kem_key),
        (study.digest, b"party1", *public, b"label"),
    ]
    hello = Hello(1, *public, (b"label",), identities[1].sign("hello", *claims[1]))
    leader.begin([leader.hello, hello])
    transcript = hashed(b"transcript", *(hashed(b"hello", *claim) for claim in claims))
    (grant,) = leader.grants()
    both = kem.decapsulate(grant[:1088]) + fresh.agree(leader.hello.ephemeral_key)
    pair = derived(both, b"pair", transcript, grant[:1088])

    shared = opened(derived(pair, b"grant", transcript), transcript, 4, grant[1088:])
    proofs = [derived(shared, b"confirm", transcript, name) for name in (b"party0", b"party1")]
    assert leader.proof() == proofs[0]

    keys, link = leader.finish(proofs), (b"link", transcript, b"party0", b"party1")
    assert keys.link(0, 1) == (derived(shared + pair, *link), framed(*link))

    limbs = np.zeros((12, 2), np.int64)
    keys.add_masks(limbs)
    masks = Cipher(algorithms.AES256(derived(pair, b"masks", transcript)), modes.CTR(bytes(16)))
    assert limbs.astype("<u4").tobytes() == masks.encryptor().update(bytes(96))


def test_the_channels_keys_come_from_the_fresh_keys_and_the_whole_exchange():
    study, identities, hub = roster()
    fresh, mine = EphemeralKey(), identities[0]
    fields = (hashed(b"name", b"party0"), mine.public, fresh.public)
    signature = mine.sign("greeting", fresh.public)
    greeting = channel.GREETING.pack(b"HUSHSUM", channel.PROTOCOL_VERSION, *fields, signature)
    met = channel.answer(study, hub, greeting)
    transcript = hashed(b"channel", greeting, met.reply[:-64])
    secret = derived(fresh.agree(met.reply[-96:-64]), b"channel down", transcript)
    assert opened(secret, transcript, 3, met.channel.frame(7)[4:]) == b"\7"


def test_a_key_that_would_make_the_secret_zero_is_refused():
    with pytest.raises(ForgeryError):
        EphemeralKey().agree(bytes(32))


def test_a_fresh_key_serves_one_attempt_only():
    sides = begun()
    with pytest.raises(PartyError, match="second attempt with the same fresh key"):
        sides[0].begin([side.hello for side in sides[:2]])


@pytest.mark.parametrize("order", [(0, 1, 1), (1, 0, 2), (0, 1, 3)])
def test_members_are_listed_once_each_in_the_studys_order(order):
    sides = greet(*roster()[:2])
    hellos = [*(side.hello for side in sides), replace(sides[2].hello, party=3)]
    with pytest.raises(PartyError, match="listed members that the study does not have"):
        sides[0].begin([hellos[place] for place in order])


def test_steps_out_of_turn_are_refused():
    early, leader = greet(*roster()[:2])[1], begun()[0]
    for side in (early, leader):
        with pytest.raises(PartyError, match="shared key out of turn"):
            side.accept([bytes(60)])
        with pytest.raises(PartyError, match="skipped the shared key"):
            side.proof()


@pytest.mark.parametrize("count", [0, 2])
def test_every_member_must_confirm(count):
    leader = begun()[0]
    leader.grants()
    with pytest.raises(PartyError, match="skipped a confirmation"):
        leader.finish([leader.proof(place) for place in range(count)])


def test_a_repeated_grant_cannot_bring_back_the_keys_of_a_finished_handshake():
    leader, member = begun(2)
    member.accept(grant := leader.grants())
    member.finish([leader.proof(), member.proof()])
    with pytest.raises(PartyError, match="out of turn"):
        member.accept(grant)


@pytest.mark.parametrize("sender", [0, 1])
@pytest.mark.parametrize("at", [0, 1087, -1, None], ids=["start", "ciphertext", "tag", "missing"])
def test_a_changed_grant_is_caught(sender, at):
    sides = begun()
    grants = exchange(sides)[2]
    changed = bytearray(b"" if at is None else grants[sender])
    if at is not None:
        changed[at] ^= 1
    grants[sender] = bytes(changed)
    with pytest.raises(PartyError, match=f"changed the shared key from party{sender}"):
        sides[2].accept(grants)


def test_a_fresh_key_encapsulates_once():
    leader = begun()[0]
    leader.grants()
    with pytest.raises(PartyError, match="out of turn"):
        leader.grants()


def test_no_keys_are_issued_while_a_pair_has_no_secret():
    leader, member, _ = begun()
    member.accept(leader.grants()[:1])
    with pytest.raises(PartyError, match="skipped a confirmation"):
        member.finish([leader.proof(place) for place in range(3)])


def test_a_member_that_signs_an_invalid_key_is_named(monkeypatch):
    study, identities, _ = roster(2)
    leader = Handshake(study, identities[0], 0)
    monkeypatch.setattr(handshake, "EphemeralKemKey", lambda: Mock(public=b"\xff" * 1184))
    leader.begin([leader.hello, Handshake(study, identities[1], 1).hello])
    with pytest.raises(PartyError, match="party1 signed a key that is not valid"):
        leader.grants()


def test_a_run_resumes_only_from_a_point_that_every_member_signed():
    study, identities, _ = roster(2)
    held = [(b"old", b"new"), (b"old",)]
    sides = [Handshake(study, identities[place], place, held[place]) for place in range(2)]
    sides[0].begin([side.hello for side in sides])
    assert sides[0].common_snapshot == b"old"


def test_a_ticket_is_good_for_one_member_and_one_fresh_key():
    study, identities, _ = roster()
    key = EphemeralKey().public
    assert ticket_is_valid(issue_ticket(identities[1], 1, key), study, key)
    for ticket in (
        issue_ticket(identities[1], 1, EphemeralKey().public),
        issue_ticket(identities[1], 2, key),
        issue_ticket(identities[1], 3, key),
        issue_ticket(Identity(), 1, key),
        b"\0\1" + identities[1].sign("greeting", key),
        b"",
    ):
        assert not ticket_is_valid(ticket, study, key)


def test_a_link_stops_when_it_has_used_its_last_key(monkeypatch):
    monkeypatch.setattr(records, "EPOCH_BYTES", 1)
    sealer = records.Sealer(bytes(32), b"", records.DATA, 0)
    assert [sealer.seal(b"x")[3] for _ in range(256)] == list(range(256))
    with pytest.raises(PartyError, match="fresh keys"):
        sealer.seal(b"x")


def test_a_short_or_forged_record_is_refused_and_does_not_block_the_true_one():
    stream = (bytes(32), b"", records.PROBE, 0)
    opener, record = records.FreshOpener(*stream), records.Sealer(*stream).seal(b"true")
    for bad in (record[:5], records.HEADER.pack(records.PROBE, 0, 0, 2**60) + bytes(20)):
        with pytest.raises(ForgeryError):
            opener.open_fresh(bad)
    assert opener.open_fresh(record) == b"true"
