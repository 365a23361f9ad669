"""The commands that run processes: `demo` alone; `coordinator`, `agent` and `relay` in a study."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hushsum._cli import flags
from hushsum._cli.console import Console
from hushsum._cli.showing import deliver, saving_in, show_status, watching
from hushsum_core.errors import InputError

if TYPE_CHECKING:
    from hushsum_core.study import Study
    from hushsum_core.study.watched import Watched


def demo(
    options: flags.Run,
    console: flags.TextOrJson,
    agents: Annotated[int, Option(metavar="N", help="Sensors, one process each.")] = 6,
    rows: Annotated[int, Option(metavar="N", help="Measurements at each sensor.")] = 3,
    dim: Annotated[int, Option(metavar="N", help="Unknowns.")] = 2,
    moving: Annotated[
        bool, Option("--moving", help="Follow a moving target, by default with `sealed`.")
    ] = False,
    readings: Annotated[int, Option(metavar="N", help="How many, with --moving.")] = 100,
    out: flags.Out = None,
    http: flags.Http = None,
) -> None:
    """Solve the paper's sensor fusion problem on synthetic data.

    \b
    Example:
      hushsum demo --agents 8 --graph ring
    """
    from hushsum._api.demo import run_demo, run_moving_demo

    run = partial(run_moving_demo, readings=readings) if moving else run_demo

    with saving_in(console, out):
        with watching(console, local=True, http=http) as on_metrics:
            record = run(agents, rows, dim, {"graph": "chords"} | options, on_metrics)
        deliver(console, record, out)


def coordinator(
    study: flags.StudyFile,
    key: flags.KeyFile,
    console: flags.Text,
    listen: flags.Listen = None,
    http: flags.Http = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Keep metrics.jsonl and requests.jsonl here.")
    ] = None,
) -> None:
    """Schedule a study's edges and collect its metrics.

    The coordinator never sees data, updates or the result. It may start before or after the
    agents. For a standing study it stays up until it is stopped.

    \b
    Example:
      hushsum coordinator study.toml --key hub.key --http 8080
    """
    from hushsum_agent.transport.sockets import listen_address, listen_on, run_loop
    from hushsum_coordinator.request_log import RequestLog
    from hushsum_deploy.relay.coordinator import coordinate
    from hushsum_keydist.identity import Identity

    file = _watched(study, console)
    identity = Identity.load(key)
    address = listen_address(file.value.coordinator.address, listen)
    console.timed = file.value.standing
    with (
        listen_on(address) as listener,
        watching(console, local=False, http=http, log_folder=out) as on_metrics,
    ):
        on_request = RequestLog(out, console.note).add
        run_loop(coordinate(file, identity, listener, address.host, on_metrics, on_request))
    console.result("The run is done, and every party in it has the result.")


def agent(
    study: flags.StudyFile,
    key: flags.KeyFile,
    policy: flags.PolicyFlags,
    read: flags.Reading,
    console: flags.TextOrJson,
    data: flags.DataFile = None,
    site: flags.SiteFile = None,
    listen: flags.Listen = None,
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help="For the checkpoint and ledger.  [default: --out, or here]"),
    ] = None,
    out: flags.Out = None,
) -> None:
    """Take part in a study as one party.

    Your key says which party you are. If the agent is stopped, the same command rejoins the run.

    \b
    Example:
      hushsum agent study.toml --key north.key --data north.csv --out result
    """
    from hushsum._api.party import table_task, take_part
    from hushsum_agent.owner.site_file import load_site
    from hushsum_agent.transport.sockets import run_loop

    owner = load_site(site, read, policy)
    folder = state or out or Path()
    if (task := table_task(owner, data)) is None:
        raise InputError(flags.NO_TABLE)
    on_status = partial(show_status, console)
    with saving_in(console, out):
        record, checkpoint = run_loop(
            take_part(study, key, task, owner.policy, listen, folder, on_status, console.note)
        )
        deliver(console, record, out)
    if checkpoint is not None:
        checkpoint.discard()


def relay(
    study: flags.StudyFile,
    console: flags.Text,
    listen: flags.Listen = None,
    cert: Annotated[
        Path | None, Option(metavar="FILE", help="Speak TLS with this PEM certificate chain.")
    ] = None,
    cert_key: Annotated[
        Path | None, Option(metavar="FILE", help="Its private key, if that is a file of its own.")
    ] = None,
) -> None:
    """Carry the traffic of the members that have no address, until stopped.

    The relay holds none of the study's keys, so it can read nothing. For wss://, give --cert, or
    --listen behind a reverse proxy that has the certificate.

    \b
    Example:
      hushsum relay study.toml --cert chain.pem --cert-key private.pem
    """
    from hushsum_agent.transport.sockets import listen_address, listen_on, run_loop
    from hushsum_core.study.members import Address, parse_relay
    from hushsum_deploy.relay.files import RelayFiles
    from hushsum_deploy.relay.server import run_relay
    from hushsum_deploy.relay.tls import check_tls_flags

    file = _watched(study, console)
    loaded = file.value
    if loaded.relay is None:
        raise InputError(f"{study} has no [relay]. Add one, as `hushsum init --relay URL` does.")
    check_tls_flags(loaded.relay, cert=bool(cert), cert_key=bool(cert_key), listen=bool(listen))
    files = RelayFiles(file, cert, cert_key, console.note)
    address = listen_address(parse_relay(loaded.relay), listen)
    with listen_on(address) as listener:
        bound = Address(address.host or "*", listener.getsockname()[1])
        console.timed = True
        console.note(f"Relaying for {len(loaded.callers) + 1} members on {bound}")
        run_loop(run_relay(loaded, listener, files.tls, files.follow))


def _watched(study: Path, console: Console) -> "Watched[Study]":
    from hushsum_core.study.file import watch_study

    file = watch_study(study)
    file.on_change = lambda new: console.note(f"The study's fingerprint is now {new.fingerprint}.")
    return file
