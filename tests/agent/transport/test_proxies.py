"""Whether a member dials the relay through the proxy."""

import pytest

from hushsum_agent.transport.tunnel import Tunnel
from hushsum_keydist.identity import Identity

PROXY = "http://127.0.0.1:3128"


@pytest.mark.parametrize(
    ("no_proxy", "host", "direct"),
    [
        ("localhost,::1", "[::1]", True),
        ("[::1]", "[::1]:7402", True),
        ("0:0:0:0:0:0:0:1", "[::1]", True),
        ("example.org, 127.0.0.0/8", "127.1.2.3", True),
        ("127.0.0.1/24", "127.0.0.9", True),
        ("::/120", "[::1]", True),
        (".example.org", "hub.example.org", True),
        ("127.0.0.1:7402", "127.0.0.1:7402", True),
        ("*", "[::1]", True),
        ("127.0.0.1:7402", "127.0.0.1:7403", False),
        ("127.0.0.0/24", "127.0.1.1", False),
        ("::1", "127.0.0.1", False),
        ("0.0.0.0/0", "[::1]", False),
        ("127.0.0.0/8", "localhost", False),
        ("127.0.0.0/99,,/", "127.0.0.1", False),
    ],
)
def test_no_proxy_takes_names_addresses_and_ranges(monkeypatch, no_proxy, host, direct):
    monkeypatch.setenv("https_proxy", PROXY)
    monkeypatch.setenv("no_proxy", no_proxy)
    # Making a tunnel dials nothing.
    tunnel = Tunnel(f"ws://{host}", Identity())
    assert tunnel._proxy == (None if direct else PROXY)
