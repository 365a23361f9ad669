"""An owner's commands in a standing study: `serve` and `requests`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hushsum._cli import flags
from hushsum_core.errors import InputError, printable

if TYPE_CHECKING:
    from hushsum_agent.owner.approvals import Approval, Decision
    from hushsum_agent.owner.ledger import Entry

State = Annotated[
    Path, Option(metavar="DIR", help="The folder of your ledger, your decisions and the results.")
]

_LISTED_RUNS = 20


def serve(
    study: flags.StudyFile,
    key: flags.KeyFile,
    state: State,
    policy: flags.PolicyFlags,
    standing_policy: flags.StandingPolicyFlags,
    read: flags.Reading,
    console: flags.Text,
    data: flags.DataFile = None,
    site: flags.SiteFile = None,
    listen: flags.Listen = None,
) -> None:
    """Answer the requests of a standing study as one party, until stopped.

    Whatever needs your approval waits for `hushsum requests`. A changed study or site file takes
    effect without a restart.

    \b
    Example:
      hushsum serve study.toml --key north.key --data north.csv --state state
    """
    from hushsum._api import serving
    from hushsum_agent.owner.site_file import SiteSettings, load_site
    from hushsum_agent.transport.sockets import run_loop
    from hushsum_core.study.file import watch_study
    from hushsum_core.study.watched import Watched
    from hushsum_keydist.identity import Identity

    def load_owner() -> SiteSettings:
        owner = load_site(site, read, policy | standing_policy)
        if data is None and owner.data.path is None:
            raise InputError(flags.NO_TABLE)
        return owner

    owner = Watched(load_owner, [site] if site else [])
    watched = watch_study(study)
    identity = Identity.load(key)
    console.timed = True
    run_loop(serving.serve(watched, identity, owner, data, state, listen, console.note))


def requests(
    state: State,
    console: flags.TextOrJson,
    approve: Annotated[str | None, Option(metavar="ID", help="Let this request run.")] = None,
    deny: Annotated[str | None, Option(metavar="ID", help="Refuse this request.")] = None,
    reason: Annotated[
        str | None, Option(metavar="TEXT", help="A sentence for the analyst, with --deny.")
    ] = None,
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Also write what waits as a page to print.")
    ] = None,
    accept_ledger: Annotated[
        bool, Option("--accept-ledger", help="Go on with a ledger that has lost lines.")
    ] = False,
) -> None:
    """Show the requests that wait for you and the ledger, or decide a request.

    \b
    Example:
      hushsum requests --state state --html sheet.html
      hushsum requests --state state --approve 3fa94c01
    """
    from msgspec.structs import asdict

    from hushsum_agent.owner.approvals import APPROVAL_VERSION, Approvals
    from hushsum_agent.owner.ledger import Ledger

    if not state.is_dir():
        raise InputError(f"There is no folder {state}. Give the --state of `hushsum serve`.")
    if approve is not None and deny is not None:
        raise InputError("Give --approve or --deny, not both.")
    if reason is not None and deny is None:
        raise InputError("--reason goes with --deny.")
    ledger = Ledger(state)
    if accept_ledger:
        ledger.accept()
    approvals = Approvals(state)
    chosen = deny if approve is None else approve
    if chosen is not None:
        decision: Decision = "denied" if approve is None else "approved"
        decided = approvals.decide(chosen.strip().lower(), decision, reason or "")
    listed = approvals.listed()
    if html is not None:
        _write_sheet(html, [each for decision, each in listed if decision == "waiting"])
        console.note(f"Wrote {html}")
    if chosen is not None and not console.as_json:
        console.result("\n".join(_request_lines(decision, decided)))
        return
    runs = sorted(ledger.entries(), key=lambda run: run.time)
    if console.as_json:
        asked = [{"id": each.id, "state": decision} | asdict(each) for decision, each in listed]
        console.json_result({"version": APPROVAL_VERSION, "requests": asked, "ledger": runs})
    else:
        console.result("\n".join(_report(state, listed, runs)))


def _write_sheet(path: Path, waiting: "list[Approval]") -> None:
    from hushsum._web.sheet import render_sheet
    from hushsum_core.files import write_atomically

    try:
        write_atomically(path, render_sheet(waiting).encode(), private=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check its folder.") from None


def _report(
    state: Path, listed: "list[tuple[Decision, Approval]]", runs: "list[Entry]"
) -> list[str]:
    from hushsum_core.study.request import describe_options

    runs = [run for run in runs if run.step is None]
    waiting = [_request_lines(*each) for each in listed if each[0] == "waiting"]
    lines = [line for request in waiting for line in (*request, "")]
    if waiting:
        lines.append(
            f"Decide with `hushsum requests --state {state} --approve ID`, or with --deny."
        )
    else:
        lines.append("No request waits for you.")
    if decided := [(decision, each) for decision, each in listed if decision != "waiting"]:
        lines += ["", "Decided:"]
        lines += [
            f"  {each.id}  {decision:8}  {each.asked_by}  {each.description[1]}"
            for decision, each in decided
        ]
    shown = f", of which these are the last {_LISTED_RUNS}" if len(runs) > _LISTED_RUNS else ""
    lines += ["", f"Runs in the ledger: {len(runs):,}{shown}."]
    for run in runs[-_LISTED_RUNS:]:
        asked = f"{run.rows_used:,} rows  {describe_options(run.model)}"
        if run.plan is not None:
            asked = f"the plan {run.plan!r}"
        lines.append(f"  {run.time}  {run.status:13}  {run.asked_by}  {asked}")
    return [printable(line, len(line)) for line in lines]


def _request_lines(decision: str, approval: "Approval") -> list[str]:
    lines = [f"Request {approval.id} of {approval.asked_by}, from {approval.time}, is {decision}."]
    if approval.title is not None:
        lines.append(f"It is the plan {approval.title!r}.")
    for heading, items in approval.sections.items():
        lines += ["", f"  {heading}", *(f"  - {item}" for item in items)]
    return [printable(line, len(line)) for line in lines]
