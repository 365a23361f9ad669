"""Every parser of bytes from outside, with valid samples. Each may raise only what it lists."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import tomli_w

from faults.sim_problems import make_problem
from hushsum_agent.run import checkpoint
from hushsum_core.errors import InputError, PartyError
from hushsum_core.files import decode_text
from hushsum_core.methods.party import Snapshot, Solution, Usage
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit, PartyResult
from hushsum_core.network.graphs import parse_edge_list
from hushsum_core.protocol import control, envelope, relay, standing, wire
from hushsum_core.protocol.delivery import (
    ACK_LAYOUT,
    PROBE_LAYOUT,
    ReliableReceiver,
    ReliableSender,
)
from hushsum_core.study.file import format_study, parse_study
from hushsum_core.study.plan import Plan, plan_of
from hushsum_core.study.request import read_request
from hushsum_core.study.toml import parse_tables
from hushsum_keydist import channel, records
from hushsum_keydist.derive import ForgeryError
from hushsum_keydist.handshake import issue_ticket, ticket_is_valid
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker
from support.patients import HONEST

NOWHERE = Path(__file__).parent / "no such folder"
MODEL = """[model]
formula = "y ~ a * C(g) + log(b) + I(a ** 2)"
family = "poisson"
l2 = 0.5
offset = "o"
levels = { g = ["x", 2, 2.5, true] }
"""
EDGES = b'# two sets\nparty0 -> party1\n1, 2\n---\n"party2"\tparty0\n'


@dataclass
class Parser:
    parse: Callable[[bytes], object]
    errors: tuple[type[Exception], ...]
    samples: list[bytes]

    def feed(self, data):
        with contextlib.suppress(*self.errors):
            self.parse(data)


def read_study(data):
    """What is accepted must also be usable: it has a digest, and is written back as itself."""
    text = decode_text(data, "The study")
    # A graph that is a path would have the parser open files of this machine.
    if "/" not in text and "\\" not in text:
        study = parse_study(text, NOWHERE)
        assert parse_study(format_study(study), NOWHERE).digest == study.digest


def read_plan(data):
    """What is accepted must also travel as itself."""
    plan = plan_of(parse_tables(decode_text(data, "The plan"), [1]))
    assert wire.unpack(wire.pack(plan.plain()), Plan).plain() == plan.plain()


def read_edges(data):
    names = ["party0", "party1", "party2"]
    graph = parse_edge_list(decode_text(data, "The list"), names, "edges.txt")
    graph.require_strongly_connected(names)


def read_ack(data):
    out_link = ReliableSender("peer", bytes, len, len)
    for _ in range(5):
        out_link.send(b"message")
    out_link.probe()
    out_link.on_ack(data)


def checkpoint_contents():
    snapshot = Snapshot(50, [(0, 1.0), (50, 0.1)], {"point": np.ones(2)}, {"step": 0.25})
    fit = Fit(Solution(np.ones(2), True, 100, snapshot.history))
    result = PartyResult(fit, (0, 1), Usage({"totals": 0.1}, 1, 2, 3, 4, 5, 6, 7))
    saved = checkpoint.Saved(b"label", (0, 1), wire.pack(snapshot))
    return checkpoint.Contents(bytes(32), "north", bytes(32), (saved, saved), result)


def read_checkpoint_body(data):
    """Behind the checksum, which a fuzzer cannot pass."""
    for saved in wire.unpack(data, checkpoint.Contents).saved:
        wire.unpack(saved.snapshot, Snapshot)


def _control_parsers(study):
    hello = control.Hello(1, bytes(32), bytes(1184), (b"label",), bytes(64))
    up = [
        control.Join(bytes(16), study.field_digests),
        control.Offer(hello, used=True),
        control.Grants((b"a", b"b")),
        control.Confirm(bytes(32)),
        control.WantWindow(1, 9),
        control.Heartbeat(
            "totals", waiting_for=1, unanswered=(2,), causes=((2, "no answer"),), relative_error=0.5
        ),
        control.Done(0),
        control.Failed("why"),
    ]
    down = [
        control.Membership(("north",), "why", (1,)),
        control.AlreadyConnected(),
        control.Begin((hello, hello)),
        control.Granted((b"key",)),
        control.Confirmed((b"a", b"b")),
        control.Window(0, 3, bytes(16)),
        control.Renew(),
        control.End(4, "why"),
    ]
    ask = Asker(
        study, Identity(), Model(formula="y ~ a", levels={"a": (1, "x")}), "tracking", 1
    ).ask
    upward = [ask, standing.Ping(("id",)), standing.Columns(("a",)), standing.Verdict(b"", "ready")]
    overview = standing.Overview((standing.Health("a", True, "disk", 1),), {"a": ("b",)})
    downward = [standing.Progress(b"", "missing", ("a",)), overview, standing.InRun(b"", b"a")]
    errors = (wire.MalformedError,)
    return {
        "to coordinator": Parser(control.read_to_coordinator, errors, list(map(wire.pack, up))),
        "to agent": Parser(control.read_to_agent, errors, list(map(wire.pack, down))),
        "standing, up": Parser(standing.read_upward, errors, list(map(wire.pack, upward))),
        "standing, down": Parser(standing.read_downward, errors, list(map(wire.pack, downward))),
        "request": Parser(
            lambda data: read_request(data).study_in(study), (InputError,), [ask.body]
        ),
        "to relay": Parser(
            lambda data: wire.unpack(data, relay.SignIn),
            errors,
            [wire.pack(relay.SignIn(bytes(32), bytes(32), b"", bytes(64)))],
        ),
    }


def _keyed_parsers(study, identities):
    caller, stream = channel.Caller(study, identities[0], "party0"), (bytes(32), b"", 0, 0)

    def answer(data):
        size = channel.GREETING.size
        return channel.answer(study, identities[-1], data[:size].ljust(size))

    def finish(data):
        return caller.finish(data[: channel.REPLY.size].ljust(channel.REPLY.size))

    record = bytes(records.Sealer(*stream).seal(b"plain text"))
    ticket = issue_ticket(identities[0], 0, bytes(32))
    return {
        "greeting": Parser(answer, (ForgeryError,), [caller.greeting]),
        "reply": Parser(finish, (ForgeryError, InputError), [answer(caller.greeting).reply]),
        "record": Parser(
            lambda data: records.FreshOpener(*stream).open_fresh(data), (ForgeryError,), [record]
        ),
        "ticket": Parser(lambda data: ticket_is_valid(data, study, bytes(32)), (), [ticket]),
    }


@cache
def parsers():
    case = make_problem(3, step=0.1, edge_prob=0.5, rounds=9, drop_absent=True)
    custom = format_study(case.study)
    studies = [custom.encode(), custom.replace("[model]\ndimension = 2\n", MODEL).encode()]
    contents = checkpoint_contents()
    return {
        **_control_parsers(case.study),
        **_keyed_parsers(case.study, case.identities),
        "envelope": Parser(envelope.split, (), [envelope.head(1, 7, 4) + b"data"]),
        "ack": Parser(read_ack, (PartyError,), [ACK_LAYOUT.pack(1, 2, 1, 5)]),
        "probe": Parser(
            ReliableReceiver("peer", len).on_probe, (PartyError,), [PROBE_LAYOUT.pack(1, 5)]
        ),
        "study": Parser(read_study, (InputError,), studies),
        "plan": Parser(read_plan, (InputError,), [tomli_w.dumps(HONEST).encode()]),
        "edges": Parser(read_edges, (InputError,), [EDGES]),
        "checkpoint": Parser(
            lambda data: checkpoint.decode(data, "here"),
            (InputError,),
            [checkpoint.encode(contents)],
        ),
        "checkpoint body": Parser(
            read_checkpoint_body, (wire.MalformedError,), [wire.pack(contents)]
        ),
    }
