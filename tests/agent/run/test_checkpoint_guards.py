"""Which checkpoints are refused."""

import pytest

from hushsum_agent.run.checkpoint import Checkpoint, Contents, DamagedError, Saved, decode, encode
from hushsum_core.errors import InputError
from hushsum_core.methods.party import Snapshot
from support.keyed import roster


def written(folder):
    """A checkpoint with one point, of a study of its own."""
    checkpoint = Checkpoint(folder, roster()[0], 0)
    checkpoint.open(b"data")
    _, keep = checkpoint.resume(bytes(32), (0, 1, 2), None)
    keep(Snapshot(1, [], {}, {}))
    return checkpoint


def test_a_checkpoint_of_another_study_is_refused(tmp_path):
    ours, theirs = written(tmp_path), written(tmp_path)
    theirs.path.replace(ours.path)
    with pytest.raises(InputError, match="belongs to another study"):
        ours.open(b"data")


def test_a_checkpoint_with_more_points_than_a_hello_holds_is_damaged():
    with pytest.raises(DamagedError):
        decode(encode(Contents(b"", "north", b"", (Saved(b"", (), b""),) * 3)), "here")
