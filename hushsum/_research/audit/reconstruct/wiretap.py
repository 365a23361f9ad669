"""Opening the records on the wire with whatever keys a viewer has."""

import dataclasses
from collections.abc import Iterable, Iterator

from hushsum._research.audit.view import View
from hushsum_core.network.graphs import Edge
from hushsum_keydist.derive import KEY_BYTES, ForgeryError
from hushsum_keydist.handshake import AttemptKeys
from hushsum_keydist.records import DATA, HEADER, Opener


def data_records(records: Iterable[bytes]) -> list[bytes]:
    """In order, without probes and resends."""
    headed = ((HEADER.unpack_from(record), record) for record in records)
    numbered = {header[3]: record for header, record in headed if header[0] == DATA}
    return [numbered[sequence] for sequence in sorted(numbered)]


def _open(records: list[bytes], edge: Edge, key: tuple[bytes, bytes]) -> list[bytes] | None:
    opener = Opener(*key, DATA, edge[0])
    try:
        return [bytes(opener.open(r, HEADER.unpack_from(r)[2])) for r in records]
    except ForgeryError:
        return None


def _guessed_keys(view: View) -> Iterator[AttemptKeys]:
    """Try as the shared key: zeros, the transcript, and any 32 bytes that the coordinator got."""
    public = view.public
    candidates = {
        text[start : start + KEY_BYTES]
        for text in (bytes(KEY_BYTES), public.transcript, *view.control)
        for start in range(len(text) - KEY_BYTES + 1)
    }
    for candidate in candidates:
        yield AttemptKeys(
            me=0,
            names=public.names,
            transcript=public.transcript,
            shared_key=candidate,
            pair_secrets={},
            pairwise=False,
        )


def decrypt(view: View) -> View:
    """The view in which all that can be opened of its wiretap is readable."""
    wire = {edge: data for edge, sent in view.wire.items() if (data := data_records(sent))}
    edge, sample = next(iter(wire.items()))
    guessed = [keys for keys in _guessed_keys(view) if _open(sample[:1], edge, keys.link(*edge))]
    readable = {}
    for edge, records in wire.items():
        held = [notes.link_keys[edge] for notes in view.members.values()]
        for key in (*held, *(keys.link(*edge) for keys in guessed)):
            if (plaintexts := _open(records, edge, key)) is not None:
                readable[edge] = plaintexts
    return dataclasses.replace(view, readable=readable)
