"""A data file is never run, and its name cannot steer a terminal."""

import pickle

import pytest

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.data.tables import Selection, read_table
from hushsum_core.errors import InputError


def read(path):
    return read_table(path, ReadOptions(), Selection(("y",), lambda names: {"y": False}))


@pytest.mark.parametrize("protocol", [4, 5])
def test_a_pickle_is_refused_whatever_its_name(tmp_path, protocol):
    (path := tmp_path / "table.csv").write_bytes(pickle.dumps({"y": [1.0, 2.0]}, protocol))
    with pytest.raises(InputError, match="a pickle, which is never loaded"):
        read(path)


def test_a_readers_error_holds_no_control_character(tmp_path):
    with pytest.raises(InputError) as caught:
        read(tmp_path / "a\x1b[2J.csv")
    assert str(caught.value).isprintable()
