import contextlib
import logging
import socket
import subprocess
import sys
import threading
from urllib.parse import urlsplit

import pytest

from hushsum._web.live import routes as site_module
from hushsum._web.live import server
from hushsum._web.live.routes import page_address
from hushsum_core.errors import InputError
from hushsum_core.limits import MAX_PAGE_CALLERS
from support.commands import ENVIRONMENT, PATIENCE, hushsum, wait_until
from support.pages import HOSTILE_NAMES, fetch, metrics_of, party_of, scrape


def call(site):
    parts = urlsplit(site.url)
    return socket.create_connection((parts.hostname, parts.port), PATIENCE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("8080", ("127.0.0.1", 8080)),
        (":8080", ("127.0.0.1", 8080)),
        (" 0 ", ("127.0.0.1", 0)),
        ("[::1]:8080", ("::1", 8080)),
        ("0.0.0.0:8080", ("0.0.0.0", 8080)),
        ("*:8080", ("", 8080)),
    ],
)
def test_only_an_explicit_host_leaves_loopback(text, expected):
    assert page_address(text) == expected


@pytest.mark.parametrize("text", ["", "localhost", "70000", "-1", "a b:80"])
def test_a_bad_address_names_the_flag(text):
    with pytest.raises(InputError, match="--http"):
        page_address(text)


def test_a_port_in_use_is_an_error_before_the_run(site):
    port = urlsplit(site.url).port
    done = hushsum("demo", "--http", port)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(
        f"Error: Cannot listen on 127.0.0.1:{port}: port {port} is already"
    )


def test_foreign_host_names_are_refused(site):
    site.show(metrics_of())
    own = ["localhost", "LOCALHOST:9000", "127.0.0.1:1", "[::1]:8080"]
    foreign = ["example.org", "localhost.example.org", "127.0.0.1.example.org:80", "", "[::1"]
    for host in own:
        assert fetch(site.url, headers={"Host": host})[0] == 200, host
    for host in foreign:
        for path in ("", "events", "metrics"):
            status, body = fetch(site.url + path, headers={"Host": host})
            assert status == 403 and "north" not in body, host


def test_it_only_reads(site):
    for method in ("POST", "PUT", "DELETE"):
        assert fetch(site.url, method, body=b"x" * 100)[0] == 405
    assert fetch(site.url + "style.css")[0] == 404
    with call(site) as caller:
        caller.sendall(b"HEAD /metrics?x=1 HTTP/1.1\r\nHost: localhost\r\n\r\n")
        head, body = caller.makefile("rb").read().split(b"\r\n\r\n")
    assert head.startswith(b"HTTP/1.1 200") and body == b""


@pytest.mark.parametrize(
    "request_bytes",
    [
        b"\xff\x00\r\n\r\n",
        b"GET /\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost: localhost\r\nHost: example.org\r\n\r\n",
    ],
    ids=["binary", "short", "two hosts"],
)
def test_a_malformed_request_is_refused(site, request_bytes):
    with call(site) as caller:
        caller.sendall(request_bytes)
        assert caller.makefile("rb").readline().startswith(b"HTTP/1.1 400")
    assert fetch(site.url)[0] == 200


@pytest.mark.parametrize(
    "rest",
    [
        b"Host: localhost:" + b"9" * 5000 + b"\r\n\r\n",
        b"Host: localhost\r\nContent-Type: multipart/form-data\r\nContent-Length: 1\r\n\r\nx",
        b"Host: localhost\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
    ],
    ids=["endless port", "broken form", "broken chunk"],
)
def test_a_malformed_request_prints_nothing(site, caplog, rest):
    with call(site) as caller:
        caller.sendall(b"POST / HTTP/1.1\r\n" + rest)
        assert not caller.makefile("rb").read().startswith(b"HTTP/1.1 200")
    assert fetch(site.url)[0] == 200
    assert caplog.messages == []


def test_another_tornado_in_the_process_keeps_its_log(site, caplog):
    logging.getLogger("tornado.application").error("From a notebook")
    assert caplog.messages == ["From a notebook"]


def test_a_fault_of_the_page_itself_is_told_in_one_line(monkeypatch, caplog):
    monkeypatch.setattr(site_module, "render_live_page", lambda metrics: 1 / 0)
    with contextlib.closing(site_module.LivePage(page_address("0"))) as site:
        assert fetch(site.url)[0] == 500
    (record,) = caplog.records
    assert "could not answer a request (ZeroDivisionError)" in record.getMessage()
    assert record.exc_info is None


@pytest.mark.parametrize("filler", [b"A: b\r\n", b"b"], ids=["many headers", "one long header"])
def test_a_request_over_the_size_limit_is_dropped(site, filler):
    with call(site) as caller, contextlib.suppress(ConnectionError):
        caller.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\nA: " + filler * 40_000 + b"\r\n\r\n")
        assert caller.recv(1) == b""
    assert fetch(site.url)[0] == 200


def test_a_caller_that_stalls_is_dropped(monkeypatch):
    monkeypatch.setattr(server, "_TIMEOUT", 0.05)
    with contextlib.closing(site_module.LivePage(page_address("0"))) as site, call(site) as caller:
        caller.sendall(b"GET / HTTP/1.1\r\n")
        assert caller.recv(1) == b""


def test_idlers_make_way_and_cost_no_threads(site):
    threads = threading.active_count()
    with contextlib.ExitStack() as stack:
        idlers = [stack.enter_context(call(site)) for _ in range(2 * MAX_PAGE_CALLERS)]
        assert fetch(site.url)[0] == 200
        assert threading.active_count() <= threads
        # Closed in silence, before the page above was served.
        for idler in idlers[: MAX_PAGE_CALLERS // 2]:
            idler.setblocking(False)
            assert idler.recv(1) == b""


def test_a_caller_that_never_reads_holds_up_nothing(site):
    names = [f"{i:W>200}" for i in range(1000)]
    site.show(metrics_of(names))
    with contextlib.ExitStack() as stack:
        for path in (b"/events", b"/metrics", b"/"):
            deaf = stack.enter_context(call(site))
            deaf.sendall(b"GET " + path + b" HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert deaf.recv(1) == b"H"
        assert fetch(site.url)[1].count('<th scope="row">') == 1000
        site.close()
        assert "live page" not in [thread.name for thread in threading.enumerate()]


def test_callers_share_one_rendering(monkeypatch):
    rendered = []
    monkeypatch.setattr(site_module, "render_live_page", lambda m: rendered.append(m) or "page")
    with contextlib.closing(site_module.LivePage(page_address("0"))) as site:
        site.show(metrics := metrics_of())
        assert {fetch(site.url) for _ in range(5)} == {(200, "page")}
    assert rendered == [metrics]


def test_prometheus_gets_every_figure(site):
    assert scrape(site.url) == {}
    odd = HOSTILE_NAMES[1] + "\\"
    parties = (party_of("north", waiting_for=odd), party_of(odd), party_of("east", state="dropped"))
    site.show(metrics_of(parties=parties))
    samples = wait_until(lambda: scrape(site.url), "there are samples")
    assert {name: value for name, value in samples.items() if isinstance(name, str)} == {
        "hushsum_attempts_total": 1,
        "hushsum_round": 120,
        "hushsum_rounds_per_second": 30,
        "hushsum_distance": 2e-5,
        "hushsum_edges": 6,
        "hushsum_active_edges": 5,
        "hushsum_refused_callers_total": 7,
    }
    assert {key[0]: value for key, value in samples.items() if key[1] == odd} == {
        "hushsum_party_awaited": 1,
        "hushsum_party_joined": 1,
        "hushsum_party_round": 120,
        "hushsum_party_messages_total": 300,
        "hushsum_party_sent_bytes_total": 40_000,
        "hushsum_party_resends_total": 2,
        "hushsum_party_refused_total": 1,
    }
    assert samples["hushsum_party_awaited", "north"] == samples["hushsum_party_joined", "east"] == 0
    assert (samples["hushsum_state", "running"], samples["hushsum_state", "done"]) == (1, 0)


def test_a_plain_demo_imports_nothing_for_pages():
    command = [sys.executable, "-X", "importtime", "-m", "hushsum", "demo", "--agents", "3"]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "hushsum._cli.showing" in imported
    assert not imported & {"jinja2", "prometheus_client", "tornado", "hushsum._web"}
