"""Records against the written protocol, and what links do with bad ones."""

import hashlib
import hmac
import struct
from collections import defaultdict

import msgpack
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from hushsum_agent.transport.links import Links
from hushsum_core.protocol import envelope
from hushsum_keydist import records
from hushsum_keydist.derive import ForgeryError
from support.keyed import agree, roster


def hkdf(secret, salt, info):
    """RFC 5869, for one block of output."""
    return hmac.digest(hmac.digest(salt, secret, "sha256"), info + b"\x01", hashlib.sha256)


def test_the_reference_hkdf_gives_rfc_5869s_first_vector():
    derived = hkdf(b"\x0b" * 22, bytes(range(13)), bytes(range(0xF0, 0xFA)))
    assert derived.hex() == "3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf"


@pytest.mark.parametrize("size", [0, 40, 100_000])
def test_a_record_is_aes_256_gcm_as_the_protocol_page_says(size):
    secret, plaintext = bytes(range(32)), bytes(size)
    sealer = records.Sealer(secret, b"context", records.DATA, 7)
    sealer.seal(b"first")
    record = bytes(sealer.seal(plaintext))
    key = hkdf(secret, bytes(32), b"hushsum 1\0\0\0\x07records\0\0\0\x02\0\0")
    nonce = struct.pack("<BHBQ", 0, 7, 0, 1)
    encryptor = Cipher(algorithms.AES256(key), modes.GCM(nonce)).encryptor()
    encryptor.authenticate_additional_data(b"context")
    assert record == nonce + encryptor.update(plaintext) + encryptor.finalize() + encryptor.tag
    assert records.Opener(secret, b"context", records.DATA, 7).open(record, 0) == plaintext


def test_keys_change_before_too_many_bytes_and_old_records_still_open(monkeypatch):
    monkeypatch.setattr(records, "EPOCH_BYTES", 25)
    stream = (bytes(32), b"", records.DATA, 0)
    sealer, opener = records.Sealer(*stream), records.Opener(*stream)
    sealed = [sealer.seal(bytes([n]) * 10) for n in range(5)]
    assert [record[3] for record in sealed] == [0, 0, 1, 1, 2]
    for n in (4, 0, 2):
        assert opener.open(sealed[n], sealed[n][3]) == bytes([n]) * 10
    with pytest.raises(ForgeryError):
        opener.open(sealed[2], 0)


def test_an_envelope_is_plain_msgpack():
    message = envelope.head(envelope.EXCHANGE, 12, 3) + b"abc"
    assert msgpack.unpackb(message) == [0, 12, b"abc"]


class Mailbox:
    def __init__(self):
        self.sent = defaultdict(list)

    def transmitter(self, receiver):
        return self.sent[receiver].append

    def reply(self, route, record):
        pass


@pytest.mark.parametrize("link_keys", ["pairwise", "shared"])
def test_changed_replayed_misdirected_and_stale_records_are_refused(link_keys):
    study, identities, _ = roster(link_keys=link_keys)
    mailbox = Mailbox()
    links = [Links(keys, study.graph, mailbox) for keys in agree(study, identities)]
    later = Links(agree(study, identities)[1], study.graph, Mailbox())
    links[1].receive(b"route", links[0].challenge(1))
    links[0].out_links[1].send(b"update")
    (record,) = mailbox.sent[1]

    for bit in range(8 * len(record)):
        changed = (int.from_bytes(record) ^ (1 << bit)).to_bytes(len(record))
        assert not links[1].receive(b"route", changed)
    assert links[1].refused == 8 * len(record)
    for elsewhere in (links[0], links[2], later):
        assert not elsewhere.receive(b"route", record)
        assert elsewhere.refused == 1
    assert links[1].receive(b"route", record)
    assert not links[1].receive(b"route", record)
    assert links[1].in_links[0].take() == b"update"
    assert not links[1].receive(b"route", record)
    assert links[1].in_links[0].take() is None
