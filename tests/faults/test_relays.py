"""Runs through a relay that restarts, listens in or meddles."""

import asyncio
import itertools

import numpy as np
import pytest

import hushsum
from faults.gated import STEP, Gated
from hushsum_agent.transport.sockets import LOOPBACK, listen_on
from hushsum_core.study.file import load_study
from hushsum_deploy.relay import server
from support.studies import NAMES, free_address

SEED = 11


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    objectives = {name: Gated(name, folder) for name in NAMES}
    return hushsum.solve(objectives, [0, 0], step=STEP, seed=SEED).x.tolist()


def test_a_restart_in_mid_run_is_told_and_changes_no_bit(gated, undisturbed):
    addresses = {"coordinator": free_address(), "north": free_address()}
    addresses |= {"south": free_address()}
    study = gated(relay=f"ws://{free_address()}", addresses=addresses, seed=SEED)
    relay = study.relay()
    study.run_until_paused()
    relay.process.kill()
    study.go()
    study.running["coordinator"].wait_for("The coordinator cannot reach the relay")
    study.relay()
    assert study.assert_done()["x"] == undisturbed
    assert "new attempt" not in study.running["coordinator"].stderr


class Spy:
    """The true relay, which also keeps every chunk, notes who calls whom, and can change bits."""

    def __init__(self, monkeypatch):
        self.chunks, self.calls, self.changes = [], set(), iter(())
        call = server.Relay._call

        def note(relay, caller, request):
            self.calls.add(frozenset(relay._names[key] for key in (request.key, request.to)))
            return call(relay, caller, request)

        copy = server._copy
        monkeypatch.setattr(server.Relay, "_call", note)
        monkeypatch.setattr(server, "_copy", lambda source, to: copy(self._tapped(source), to))

    async def _tapped(self, source):
        async for place, chunk in aenumerate(source):
            self.chunks.append(chunk)
            # A changed greeting would only stop the run, which a relay can always do.
            yield chunk[:-1] + bytes([chunk[-1] ^ (place > 8 and next(self.changes, 0))])

    async def run(self, gated, meddle=False, **options):
        with listen_on(LOOPBACK) as listener:
            study = gated(relay=f"ws://127.0.0.1:{listener.getsockname()[1]}", seed=SEED, **options)
            serving = asyncio.create_task(server.run_relay(load_study(study.path), listener, None))
            try:
                await asyncio.to_thread(study.run_until_paused)
                if meddle:
                    self.changes = itertools.chain.from_iterable([[1] + [0] * 9] * 6)
                study.go()
                return await asyncio.to_thread(study.assert_done)
            finally:
                serving.cancel()
                await asyncio.wait([serving])


async def aenumerate(source):
    places = itertools.count()
    async for item in source:
        yield next(places), item


async def test_the_relay_can_neither_read_nor_change_what_it_carries(
    gated, undisturbed, monkeypatch
):
    spy = Spy(monkeypatch)
    result = await spy.run(gated, meddle=True)
    assert result["x"] == undisturbed
    assert next(spy.changes, None) is None
    captured = b"".join(spy.chunks)
    assert b"PLAIN" in captured and b"HUSHSUM" in captured
    # The leader sends the answer as these bytes, and the control messages have these words.
    for clear in (np.array(undisturbed).tobytes(), b"Heartbeat", b"Membership"):
        assert clear not in captured


async def test_members_that_both_have_an_address_go_direct(gated, undisturbed, monkeypatch):
    spy, addresses = Spy(monkeypatch), {name: free_address() for name in ("north", "south")}
    assert (await spy.run(gated, addresses=addresses))["x"] == undisturbed
    pairs = set(map(frozenset, itertools.combinations((*NAMES, "the coordinator"), 2)))
    assert spy.calls == pairs - {frozenset(addresses)}
