"""The metrics of a coordinator that is driven by hand."""

from types import SimpleNamespace

import numpy as np

from hushsum_coordinator.coordinator import Coordinator
from hushsum_coordinator.metrics import measure
from hushsum_core.network.schedule import EXCHANGES, WINDOW_ROUNDS
from hushsum_core.protocol import control
from hushsum_core.study.file import load_study
from support.studies import HandStudy


class Run:
    def __init__(self, folder, snapshots=()):
        study = load_study(HandStudy(folder, graph="ring", edge_prob=0.5, seed=1).path)
        self.coordinator, self.heard = Coordinator(study, 0.0), [[], [], []]
        self.lines = [SimpleNamespace(send=heard.append) for heard in self.heard]
        for party, line in enumerate(self.lines):
            self.coordinator.join(party, line, control.Join(b"p", study.field_digests), 0.0)
            self.say(
                party,
                control.Offer(control.Hello(party, bytes(32), bytes(1184), snapshots, b""), False),
            )
        for party in range(3):
            self.say(party, control.Confirm(b""))

    def say(self, party, message):
        self.coordinator.receive(party, self.lines[party], message, 0.0)

    def at(self, rounds, seconds=0.0, earlier=None, waits=(None, None, None)):
        for party, other in enumerate(waits):
            self.say(
                party, control.Heartbeat("exchanging", rounds=rounds + party, waiting_for=other)
            )
        return measure(self.coordinator, seconds, earlier)


def test_active_edges_are_those_that_the_parties_were_given(tmp_path):
    run = Run(tmp_path)
    windows = [
        next(m for m in heard if isinstance(m, control.Window) and m.traffic == EXCHANGES)
        for heard in run.heard
    ]
    # On a ring, a party's first column is its one edge out.
    sends = [np.unpackbits(bytearray(w.bits)).reshape(WINDOW_ROUNDS, 2)[:, 0] for w in windows]
    for rounds in range(20):
        metrics = run.at(rounds)
        shown = {edge for edge, on in zip(metrics.edges, metrics.active, strict=True) if on}
        assert shown == {(i, (i + 1) % 3) for i in range(3) if sends[i][rounds]}


def test_the_end_of_a_chain_of_waits_is_awaited(tmp_path):
    run = Run(tmp_path)
    assert [party.name for party in run.at(5, waits=(1, 2, None)).awaited] == ["east"]
    run.coordinator.leave(0, run.lines[0])
    metrics = measure(run.coordinator, 1.0, None)
    assert [party.name for party in metrics.awaited] == ["north"]
    assert (metrics.state, metrics.active_edges) == ("waiting", 0)


def test_a_frozen_party_is_awaited_whatever_it_last_said(tmp_path):
    run = Run(tmp_path)
    assert run.at(5, waits=(1, 2, 0)).awaited == []
    for now in (2.0, 4.0):
        for party in (0, 2):
            heartbeat = run.coordinator.parties[party].heartbeat
            run.coordinator.receive(party, run.lines[party], heartbeat, now)
        run.coordinator.tick(now)
    assert [party.name for party in measure(run.coordinator, 4.0, None).awaited] == ["south"]


def test_the_rate_leaves_out_the_leap_to_a_checkpoint(tmp_path):
    run = Run(tmp_path, snapshots=(b"label",))
    resumed = run.at(5000, 1.0, run.at(0))
    assert (resumed.rounds_per_s, run.at(5100, 3.0, resumed).rounds_per_s) == (0, 50)


def test_a_failure_has_its_reason(tmp_path):
    run = Run(tmp_path)
    assert run.at(100, 2.0, run.at(0)).rounds_per_s == 50
    run.say(1, control.Failed("it ran out of memory"))
    metrics = measure(run.coordinator, 3.0, None)
    assert (metrics.state, metrics.awaited) == ("failed", [])
    assert metrics.reason == "south stopped the run: it ran out of memory"
