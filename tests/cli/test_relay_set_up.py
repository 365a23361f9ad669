"""`init`, `relay` and `check` for members that can only dial out."""

import pytest

from hushsum_core.study.file import load_study
from hushsum_core.study.members import format_public_key
from hushsum_keydist.identity import Identity
from support.commands import hushsum
from support.relays import behind, certify, start_proxy
from support.studies import HandStudy, free_address

HUB, A, B, C = (format_public_key(Identity().public) for _ in range(4))
PARTIES = [f"--party=a={A}@a.example.org:7401", f"--party=b={B}", f"--party=c={C}@[::1]:7401"]
COMPLETE = ["--formula=y ~ x", f"--coordinator={HUB}", *PARTIES]
RELAY = "--relay=wss://hub.example.org/study"


def test_init_writes_a_complete_study(tmp_path):
    done = hushsum("init", path := tmp_path / "study.toml", *COMPLETE, RELAY)
    study = load_study(path)
    assert study.fingerprint in done.stderr
    assert (study.version, study.run.method) == (2, "sealed")
    assert study.relay == "wss://hub.example.org/study"
    addresses = [member.address for member in (study.coordinator, *study.parties)]
    assert addresses == [None, ("a.example.org", 7401), None, ("::1", 7401)]


def test_init_writes_a_study_for_objectives_and_programs(tmp_path):
    done = hushsum("init", path := tmp_path / "study.toml", "--dimension=2", *COMPLETE[1:], RELAY)
    study = load_study(path)
    assert done.returncode == 0 and study.dimension == 2 and not study.standing


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([*COMPLETE, RELAY, "--dimension=2"], "dimension"),
        (COMPLETE, "no address"),
        ([*COMPLETE, "--relay=https://hub.example.org"], "wss://"),
        ([*COMPLETE, "--relay=wss://me:secret@hub.example.org"], "wss://"),
        ([*COMPLETE, RELAY, f"--party=d={A}"], "same key"),
        ([*COMPLETE, RELAY, f"--party={A}"], "NAME=KEY"),
        ([*PARTIES, RELAY], "needs --coordinator"),
    ],
)
def test_init_writes_nothing_when_it_refuses(tmp_path, flags, words):
    done = hushsum("init", tmp_path / "study.toml", *flags)
    assert done.returncode == 2 and words in done.stderr and "secret" not in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("scheme", "flags", "words"),
    [
        (None, [], "has no [relay]"),
        ("wss", [], "Give --cert FILE"),
        ("wss", ["--cert", "study.toml"], "Cannot use the certificate"),
        ("ws", ["--cert", "study.toml"], "has no TLS"),
    ],
)
def test_a_relay_that_could_not_serve_does_not_start(tmp_path, scheme, flags, words):
    study = HandStudy(tmp_path, relay=scheme and f"{scheme}://{free_address()}")
    done = hushsum("relay", study.path, *flags, cwd=tmp_path)
    assert done.returncode == 2 and words in done.stderr


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A wss:// relay with a private authority, and a proxy that wants a password."""
    folder, address, proxy = tmp_path_factory.mktemp("site"), free_address(), free_address()
    with HandStudy(folder, relay=f"wss://{address}") as study:
        authority, flags = certify(folder, host := address.partition(":")[0])
        study.relay(*flags)
        start_proxy(study, proxy, "--login", "me:s3cret@/")
        yield study, {"proxy": proxy, "host": host, "authority": authority, "gone": free_address()}


@pytest.mark.parametrize(
    ("proxy", "more", "exit_code", "words"),
    [
        ("me:s3cret%40%2F@{proxy}", {}, 0, "which admits this key"),
        ("http://{gone}", {"no_proxy": "example.org,{host}"}, 0, "which admits this key"),
        ("http://me:s3cret2@{proxy}", {}, 4, "the proxy answered HTTP 407"),
        ("http://me:s3cret@{gone}", {}, 4, "the proxy: connection refused"),
        ("http://me:s3cret@{proxy}/path", {}, 2, "The proxy in https_proxy cannot be used"),
        ("me:s3cret%40%2F@{proxy}", {"SSL_CERT_FILE": ""}, 4, "the certificate is not trusted"),
    ],
    ids=["password", "no_proxy", "wrong password", "no proxy there", "malformed", "no authority"],
)
def test_check_says_what_stands_in_the_way(site, proxy, more, exit_code, words):
    study, facts = site
    more = {"SSL_CERT_FILE": "{authority}"} | more
    environment = behind(proxy.format(**facts), **{k: v.format(**facts) for k, v in more.items()})
    done = hushsum("check", study.path, "--key", study.key("north"), env=environment)
    assert done.returncode == exit_code and words in done.stdout, done.stdout
    assert "s3cret" not in done.stdout + done.stderr and "Traceback" not in done.stderr
    if exit_code == 0:
        assert "port: none is needed" in done.stdout and "not connected to the relay" in done.stdout
