"""What strangers send changes nothing. What a roster member sends wrongly stops the run."""

import contextlib
import random
import re
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import zmq

from faults.cheating import Cheat
from faults.gated import MIDWAY, STEP, Gated, optimum
from hushsum_agent.run.tasks import ObjectiveTask, SensorTask
from hushsum_core.errors import PartyError
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_deploy.local.launcher import LocalRun
from hushsum_deploy.local.roles import AgentRole
from support.commands import wait_until
from support.studies import NAMES

FLOOD_BYTES = 2**27
CHUNK = random.Random(0).randbytes(2**18)
IDLE_CALLERS = 300


def greeting(mechanism):
    """That of ZMTP 3.0."""
    return b"\xff" + bytes(8) + b"\x7f\x03\x00" + mechanism.ljust(52, b"\0")


def frame(flags, body, length=None):
    return bytes([flags | 2]) + (length or len(body)).to_bytes(8) + body


MORE, COMMAND = 1, 4
PLAIN_HELLO = frame(COMMAND, b"\x05HELLO\x07hushsum\x42" + bytes(66))
# How each stranger opens, and what it then repeats for as long as it is let.
RAW_STRANGERS = [
    (b"", CHUNK),
    (b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", CHUNK),
    (b"HUSHSUM\0", CHUNK),
    # ZMTP 1.0 and 2.0 have no handshake to fail.
    (b"\x01\x00", b"\xff" + (len(CHUNK) + 1).to_bytes(8) + b"\x01" + CHUNK),
    (b"\xff" + bytes(8) + b"\x7f\x01\x05\x00\x00", frame(MORE, CHUNK)),
    (greeting(b"NULL"), frame(MORE, CHUNK)),
    (greeting(b"PLAIN"), frame(MORE, CHUNK)),
    (greeting(b"PLAIN") + PLAIN_HELLO, frame(MORE, CHUNK)),
    (greeting(b"PLAIN") + frame(COMMAND, b"", 2**40), CHUNK),
]


def flood(address, opening, repeated):
    """True if the other end hung up."""
    with socket.create_connection(address) as caller:
        try:
            caller.sendall(opening)
            for _ in range(FLOOD_BYTES // len(repeated)):
                caller.sendall(repeated)
        except ConnectionError:
            return True
    return False


def flood_from_dealer(address, password):
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger = 0
        if password:
            dealer.plain_username, dealer.plain_password = b"hushsum", password
        with dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as events:
            dealer.connect(f"tcp://{address}")
            with contextlib.suppress(zmq.Again):
                dealer.send_multipart([CHUNK] * (FLOOD_BYTES // len(CHUNK)), zmq.NOBLOCK, False)
            hung_up = events.poll(40_000)
            dealer.disable_monitor()
    return bool(hung_up)


def peak_bytes(pid):
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_strangers_are_dropped_and_counted_in_bounded_memory(tmp_path):
    roles = {
        name: AgentRole(ObjectiveTask(Gated(name, tmp_path, MIDWAY if name == "south" else None)))
        for name in NAMES
    }
    seen = []
    with LocalRun(Model(dimension=2), Settings(step=STEP), roles, on_metrics=seen.append) as run:
        wait_until((tmp_path / "paused").exists, "south pauses")
        # South is busy computing, and north is waiting for it.
        addresses = [member.address for member in (*run.study.parties[:2], run.study.coordinator)]
        pids = [run.pids["north"], run.pids["south"], run.coordinator_pid]
        before = list(map(peak_bytes, pids))
        for address in addresses:
            assert all(flood(address, *stranger) for stranger in RAW_STRANGERS)
        for address in addresses[:2]:
            assert flood_from_dealer(address, None) and flood_from_dealer(address, bytes(66))

        def all_are_counted():
            with contextlib.suppress(TimeoutError):
                run.wait(0.1)
            counts = [each.refused for each in (*seen[-1].parties[:2], seen[-1])] if seen else [0]
            return min(counts) >= len(RAW_STRANGERS)

        wait_until(all_are_counted, "the strangers are counted")
        with contextlib.ExitStack() as idlers:
            for address in addresses * IDLE_CALLERS:
                idlers.enter_context(socket.create_connection(address)).sendall(b"\xff")
            growth = [peak_bytes(pid) - was for pid, was in zip(pids, before, strict=True)]
            (tmp_path / "go").touch()
            results = run.wait()
    print("Growth of peak memory in MiB:", [round(each / 2**20, 1) for each in growth])
    assert max(growth) < FLOOD_BYTES / 4
    assert seen[-1].attempt == 1
    assert results[0].usage.refused >= len(RAW_STRANGERS)
    np.testing.assert_allclose(results[0].fit.solution.point, optimum(NAMES), 1e-9)


@pytest.mark.parametrize(
    ("how", "complaint"),
    [
        ("short exchange", "a message of the wrong shape"),
        ("NaN in an exchange", "a NaN"),
        ("far exchange", r"round 1000000\d+ when round \d+ was due"),
        ("short sum", "a partial sum of the wrong shape"),
        ("far sum", "a round that is far ahead"),
        ("garbled decision", "a NaN or a message of the wrong shape"),
    ],
)
def test_a_member_that_breaks_the_protocol_stops_the_run_and_is_named(how, complaint):
    roles = {name: AgentRole(SensorTask(0, place, 3)) for place, name in enumerate(NAMES)}
    roles["south"] = Cheat(roles["south"].task, how=how)
    with (
        LocalRun(Model(dimension=2), Settings(graph="ring"), roles) as run,
        pytest.raises(PartyError, match=f"^south sent {complaint}"),
    ):
        run.wait()
