"""The checkpoint's own rules, and its stored format."""

import hashlib

import msgpack
import numpy as np
import pytest

from faults.sim_problems import make_problem
from hushsum_agent.run.checkpoint import Checkpoint
from hushsum_core.errors import InputError
from hushsum_core.methods.party import Snapshot

MEMBERS = (0, 1)


@pytest.fixture
def study():
    return make_problem(2).study


def opened(folder, study, party=0):
    checkpoint = Checkpoint(folder, study, party)
    checkpoint.open(b"data")
    return checkpoint


def save(checkpoint, *rounds):
    _, keep = checkpoint.resume(b"a" * 32, MEMBERS, None)
    for number in rounds:
        keep(Snapshot(number, [], {"point": np.full(2, number)}, {}))
    return keep


def test_it_keeps_the_last_two_points_for_the_same_members_only(tmp_path, study):
    save(opened(tmp_path, study), 10, 20, 30)
    labels = opened(tmp_path, study).freeze()
    resumed = [opened(tmp_path, study).resume(b"b" * 32, MEMBERS, label)[0] for label in labels]
    assert [each.arrays["point"].tolist() for each in resumed] == [[20, 20], [30, 30]]
    assert opened(tmp_path, study).resume(b"b" * 32, (0, 1, 2), labels[-1])[0] is None


def test_an_abandoned_attempt_cannot_displace_the_points_on_offer(tmp_path, study):
    checkpoint = opened(tmp_path, study)
    keep = save(checkpoint, 10, 20)
    offered = checkpoint.freeze()
    keep(Snapshot(30, [], {}, {}))
    assert checkpoint.freeze() == opened(tmp_path, study).freeze() == offered


def test_a_checkpoint_of_another_party_is_refused(tmp_path, study):
    save(theirs := opened(tmp_path, study, 1), 10)
    theirs.path.rename(Checkpoint(tmp_path, study, 0).path)
    with pytest.raises(InputError, match="belongs to another study or party"):
        opened(tmp_path, study)


def test_a_checkpoint_that_cannot_be_removed_is_only_a_warning(tmp_path, study, caplog):
    checkpoint = opened(tmp_path, study)
    checkpoint.path.mkdir()
    checkpoint.discard()
    assert f"Cannot remove {checkpoint.path}" in caplog.text


def test_a_file_written_from_the_documented_format_is_read(tmp_path, study):
    point = [[2], np.array([1.5, -2], "<f8").tobytes()]
    snapshot = {"rounds": 50, "history": [[0, 1.0]], "arrays": {"point": point}, "numbers": {}}
    saved = {"label": b"label", "members": [0, 1], "snapshot": msgpack.packb(snapshot)}
    body = msgpack.packb(
        {"study": study.digest, "party": "party0", "data": b"data", "saved": [saved]}
    )
    path = tmp_path / f"hushsum-{study.digest.hex()[:12]}-0.checkpoint"
    path.write_bytes(b"hushsum checkpoint\n\1\0" + hashlib.sha256(body).digest() + body)
    resumed, _ = opened(tmp_path, study).resume(b"b" * 32, MEMBERS, b"label")
    assert (resumed.rounds, resumed.arrays["point"].tolist()) == (50, [1.5, -2])
    path.write_bytes(path.read_bytes().replace(b"\n\1\0", b"\n\2\0", 1))
    with pytest.raises(InputError, match="of format 2"):
        opened(tmp_path, study)
