"""AES-256-GCM records: a 12-byte header that is also the nonce, the ciphertext and the tag."""

import struct

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from hushsum_core.errors import PartyError
from hushsum_core.protocol import Buffer
from hushsum_keydist.derive import ForgeryError, derive_key

DATA, PROBE, ACK, CONTROL, GRANT, CARRIED_DATA, CARRIED_PROBE, CARRIED_ACK = range(8)

# Stream kind, sender, key epoch, sequence number.
HEADER = struct.Struct("<BHBQ")
HEADER_BYTES = HEADER.size
OVERHEAD = HEADER_BYTES + 16
# From this size on, one copy costs more than setting up a buffer to avoid it.
LARGE_BYTES = 2**15
# Well inside the 360 GiB that RFC 8446 allows one AES-GCM key.
EPOCH_BYTES = 2**37


class _Stream:
    """One direction's records. `context` names attempt, sender and receiver in every tag."""

    def __init__(self, secret: bytes, context: bytes, kind: int, sender: int) -> None:
        self._secret = secret
        self._context = context
        self._kind = kind
        self._sender = sender
        self._use_epoch(0, self._cipher_of(0))

    def _cipher_of(self, epoch: int) -> AESGCM:
        return AESGCM(derive_key(self._secret, "records", bytes([self._kind, epoch])))

    def _use_epoch(self, epoch: int, cipher: AESGCM) -> None:
        self._epoch = epoch
        self._cipher = cipher


class Sealer(_Stream):
    """The encrypting end. It numbers its records from 0, so no nonce is used twice."""

    _sequence = 0
    _epoch_bytes = 0

    def seal(self, plaintext: Buffer) -> Buffer:
        size = len(plaintext)
        self._epoch_bytes += size
        if self._epoch_bytes > EPOCH_BYTES:
            self._next_epoch(size)
        header = HEADER.pack(self._kind, self._sender, self._epoch, self._sequence)
        self._sequence += 1
        if size < LARGE_BYTES:
            return header + self._cipher.encrypt(header, plaintext, self._context)
        record = np.empty(size + OVERHEAD, dtype=np.uint8).data
        record[:HEADER_BYTES] = header
        self._cipher.encrypt_into(header, plaintext, self._context, record[HEADER_BYTES:])
        return record

    def _next_epoch(self, size: int) -> None:
        if self._epoch == 255:
            raise PartyError("A link has carried 32 TiB. Start again, to go on with fresh keys.")
        self._use_epoch(self._epoch + 1, self._cipher_of(self._epoch + 1))
        self._epoch_bytes = size


class Opener(_Stream):
    def open(self, record: Buffer, epoch: int) -> Buffer:
        """The plaintext of a record whose header gives `epoch`. Replays are the caller's care."""
        cipher = self._cipher if epoch == self._epoch else self._cipher_of(epoch)
        plaintext: Buffer
        try:
            if len(record) < LARGE_BYTES:
                header = record[:HEADER_BYTES]
                body = record[HEADER_BYTES:]
                plaintext = cipher.decrypt(header, body, self._context)
            else:
                view = memoryview(record)
                plaintext = np.empty(len(view) - OVERHEAD, dtype=np.uint8).data
                cipher.decrypt_into(
                    view[:HEADER_BYTES], view[HEADER_BYTES:], self._context, plaintext
                )
        except InvalidTag:
            raise ForgeryError from None
        if epoch > self._epoch:
            self._use_epoch(epoch, cipher)
        return plaintext


class FreshOpener(Opener):
    """An opener that takes a record only if it is newer than all before it."""

    _least = 0

    def open_fresh(self, record: Buffer, *, gapless: bool = False) -> Buffer:
        if len(record) < OVERHEAD:
            raise ForgeryError
        _, _, epoch, sequence = HEADER.unpack_from(record)
        if sequence < self._least or (gapless and sequence > self._least):
            raise ForgeryError
        plaintext = self.open(record, epoch)
        self._least = sequence + 1
        return plaintext

    def open_unless_stale(self, record: Buffer) -> Buffer | None:
        """For a way on which copies and late records are usual."""
        _, _, _, sequence = HEADER.unpack_from(record)
        return None if sequence < self._least else self.open_fresh(record)
