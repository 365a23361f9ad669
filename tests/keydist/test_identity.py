"""Key files."""

import os

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from hushsum_core.errors import InputError
from hushsum_keydist.identity import Identity


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_key_that_anyone_can_read_gets_a_warning(tmp_path, caplog):
    Identity().save(path := tmp_path / "north.key")
    Identity.load(path)
    assert not caplog.text
    path.chmod(0o644)
    Identity.load(path)
    assert "Anyone on this machine can read" in caplog.text


def test_a_key_of_another_kind_is_refused(tmp_path):
    Identity(X25519PrivateKey.generate()).save(path := tmp_path / "north.key")
    with pytest.raises(InputError, match="not a Hushsum private key"):
        Identity.load(path)
