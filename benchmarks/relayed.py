"""A `sealed` fit between separate commands, directly and through the relay; and the handshake."""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from hushsum_agent.run.tasks import late_imports
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.network.graphs import named_graph
from hushsum_core.protocol import control, wire
from hushsum_core.study import Study
from hushsum_core.study.members import Address, Member, format_public_key
from hushsum_core.study.template import write_study
from hushsum_keydist.handshake import Handshake
from hushsum_keydist.identity import Identity
from measuring import ENVIRONMENT, Reading, heading, in_turns, median, row, spread
from scale import write_sites

MODEL = Model(target="y", family="binomial")
# The command, which first loads its modules and waits for the others to have done so.
HELD = """
import importlib, sys
from hushsum._cli import main
for name in sys.argv.pop(1).split():
    importlib.import_module(name)
print(flush=True)
input()
main()
"""


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def started(folder: Path, *words: object) -> Iterator["subprocess.Popen[str]"]:
    environment = ENVIRONMENT | {"SSL_CERT_FILE": "relay.pem", "no_proxy": "*"}
    command, pipe = [sys.executable, *map(str, words)], subprocess.PIPE
    with subprocess.Popen(
        command,
        stdin=pipe,
        stdout=pipe,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=folder,
        env=environment,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def next_line(process: "subprocess.Popen[str]") -> str:
    assert process.stdout is not None
    return str(process.stdout.readline())


def fit(files: list[Path], scheme: str | None = None) -> Reading:
    """The relay and the coordinator are up before either clock starts."""
    with contextlib.ExitStack() as stack:
        folder, entries = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
        for name in ("hub", *(file.stem for file in files)):
            (identity := Identity()).save(folder / name)
            entries[name] = format_public_key(identity.public)
            if not scheme:
                entries[name] += f"@{free_address()}"
        hub, parties = entries.pop("hub"), [f"{name}={entry}" for name, entry in entries.items()]
        url = scheme and f"{scheme}://{free_address()}"
        write_study(folder / "study.toml", MODEL, "sealed", parties, hub, url)

        def start(*words: object) -> "subprocess.Popen[str]":
            return stack.enter_context(started(folder, *words))

        if scheme:
            flags = self_signed(folder) if scheme == "wss" else []
            next_line(start("-m", "hushsum", "relay", "study.toml", *flags))
        next_line(start("-m", "hushsum", "coordinator", "study.toml", "--key", "hub"))
        modules = ["hushsum._cli.app", "hushsum._api.party", *late_imports(MODEL)]
        if scheme:
            modules.append("hushsum_agent.transport.tunnel")
        command = ("-c", HELD, " ".join(modules), "agent", "study.toml", "--json", "--quiet")
        launched = time.perf_counter()
        agents = [start(*command, "--key", file.stem, "--data", file) for file in files]
        for agent in agents:
            next_line(agent)
        began = time.perf_counter()
        for agent in agents:
            print(file=agent.stdin, flush=True)
        for agent in agents:
            if "coefficients" not in json.loads(next_line(agent)):
                sys.exit("The fit failed.")
        ended = time.perf_counter()
    return {"whole": ended - launched, "fit": ended - began}


def self_signed(folder: Path) -> list[str]:
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=relay"
    command += " -addext subjectAltName=IP:127.0.0.1 -out relay.pem -keyout private.pem"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return ["--cert", "relay.pem", "--cert-key", "private.pem"]


def through_the_relay(repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = write_sites(Path(folder), 4, 2000, 8)
        routes = {"Direct": None, "`ws://`": "ws", "`wss://`": "wss"}
        readings = in_turns({name: partial(fit, files, to) for name, to in routes.items()}, repeats)
    heading("Route", "Whole command, s", "Ratio", "Modules loaded, s", "Ratio")
    for name, runs in readings.items():
        cells = []
        for key in ("whole", "fit"):
            ratio = median(runs, key) / median(readings["Direct"], key)
            cells += [spread(runs, key, ".2f"), f"{ratio:.2f}"]
        row(name, *cells)


def agree(size: int) -> Reading:
    """Every party's side of one handshake, in this process."""
    identities = [Identity() for _ in range(size + 1)]
    hub, *parties = (
        Member(f"p{i}", who.public, Address("host", 1 + i)) for i, who in enumerate(identities)
    )
    study = Study(MODEL, Settings(), hub, tuple(parties), named_graph("exponential", size))
    began = time.process_time()
    sides = [Handshake(study, identity, place) for place, identity in enumerate(identities[1:])]
    hellos = tuple(side.hello for side in sides)
    for side in sides:
        side.begin(hellos)
    grants = [side.grants() for side in sides]
    for late, side in enumerate(sides):
        side.accept(granted := tuple(grants[early][late - early - 1] for early in range(late)))
    proofs = tuple(side.proof() for side in sides)
    for side in sides:
        side.finish(proofs)
    seconds = time.process_time() - began
    last_partys = (
        hellos[-1],
        control.Begin(hellos),
        control.Granted(granted),
        control.Confirmed(proofs),
    )
    return {"ms": 1e3 * seconds / size, "kB": sum(len(wire.pack(m)) for m in last_partys) / 1e3}


def handshake(repeats: int) -> None:
    heading("Parties", "CPU of a party, ms", "Sent and received by a party, kB")
    for size, runs in in_turns({str(n): partial(agree, n) for n in (4, 100)}, repeats).items():
        row(size, spread(runs, "ms", ".1f"), f"{runs[0]['kB']:.0f}")
