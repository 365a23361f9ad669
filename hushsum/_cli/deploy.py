"""The `deploy` commands: run a study over ssh or by rank, or write its files for an engine."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Context, Exit, Option

from hushsum._cli import flags
from hushsum._cli.console import Console, FlagGroup
from hushsum._cli.showing import deliver, saving_in
from hushsum_core.errors import InputError

if TYPE_CHECKING:
    from hushsum_core.study import Study
    from hushsum_deploy.placement import Choices, Placement

Each = list[str] | None
Host = Annotated[
    Each, Option(metavar="[NAME=]HOST", help="Where to run.  [default: {host}, from the study]")
]
Command = Annotated[Each, Option(metavar="[NAME=]COMMAND", help="What starts Hushsum there.")]

_OUR_OWN = ("key", "data", "out")

HELP = """Run a study on an engine that you have, or write its files.

An option shown as [NAME=]VALUE is for everyone, or for one member: a party, `coordinator` or
`relay`. Repeat it as needed. In a path or a host, {name} stands for the member's name.

\b
Example:
  hushsum deploy ssh study.toml --data "/srv/{name}.csv" --flags "north=--min-rows 50"
"""


def _members(
    key: Annotated[
        Each,
        Option(metavar="[NAME=]FILE", help="The key, on its own host.  [default: {name}.key]"),
    ] = None,
    data: Annotated[
        Each,
        Option(metavar="[NAME=]FILE", help="The table, on its own host.  [default: {name}.csv]"),
    ] = None,
    flags: Annotated[
        Each,
        Option(metavar="[NAME=]FLAGS", help="More flags for `hushsum agent`, such as a policy."),
    ] = None,
) -> "Choices":
    from hushsum_deploy.placement import Choices

    return Choices(key or (), data or (), flags or ())


Members = Annotated["Choices", FlagGroup(_members)]


def plan(
    context: Context, file: Path, choices: "Choices", only: Each = None, *, services: bool = True
) -> tuple["Study", list["Placement"]]:
    """A misspelt flag is found now, and not on a far host or in a queued job."""
    from hushsum_core.study.file import load_study
    from hushsum_deploy.placement import plan_placements

    study = load_study(file)
    members = plan_placements(study, choices, only or (), services=services)
    # Typer exports no name for the parser's UsageError.
    usage_error: type[Exception] = BadParameter.__mro__[1]
    for member in {(member.role, member.flags): member for member in reversed(members)}.values():
        if study.standing and member.has_flag("--state"):
            raise InputError(
                "--flags cannot hold --state, since a service keeps it with its results. Move "
                "your ledger and requests there."
            )
        if taken := [name for name in _OUR_OWN if member.has_flag(f"--{name}")]:
            raise InputError(f"--flags cannot hold --{taken[0]}. Give it to `hushsum deploy`.")
        role, *words = member.arguments("study.toml", "state" if study.standing else None)
        parser = context.find_root().command.commands[role]  # type: ignore[attr-defined]
        try:
            parser.make_context(role, words, help_option_names=[])
        except usage_error as error:
            problem = error.format_message().rstrip(".")  # type: ignore[attr-defined]
            raise InputError(
                f"--flags for {member.name}: {problem}. `hushsum {role} --help` lists the flags."
            ) from None
    return study, members


def ssh(
    context: Context,
    study: flags.StudyFile,
    choices: Members,
    console: flags.TextOrJson,
    host: Host = None,
    command: Command = None,
    ssh: Annotated[str, Option(metavar="COMMAND", help="The client and its options.")] = "ssh",
    out: flags.Out = None,
) -> None:
    """Start every member over ssh, follow them and fetch the result.

    Each host needs Hushsum and a login with no prompt. Only the study is copied. However this
    command ends, the processes that it started end too. A relay is started apart.

    \b
    Example:
      hushsum deploy ssh study.toml --host "analyst@{host}" --out result
    """
    from hushsum._results.record import Record
    from hushsum_agent.transport.sockets import run_loop
    from hushsum_deploy.placement import split_words
    from hushsum_deploy.ssh.launcher import joint_result, run_over_ssh

    if sys.platform == "win32":
        raise InputError("`hushsum deploy ssh` does not run on Windows. Run it under WSL.")
    choices = replace(
        choices, flags=[*_tone(console), *choices.flags], host=host or (), command=command or ()
    )
    loaded, members = plan(context, study, choices, services=False)
    # The far ends have been told how much to say.
    say = Console(as_json=False, quiet=False).note
    client = split_words("--ssh", ssh) or ["ssh"]
    with saving_in(console, out):
        results = run_loop(run_over_ssh(loaded, members, client, say))
        deliver(console, joint_result(results, Record), out)


def remote(context: Context, console: flags.Text) -> None:
    """The far end of `hushsum deploy ssh`, which alone starts it.

    \b
    Example:
      hushsum deploy ssh study.toml
    """
    from hushsum_deploy.ssh.remote import accept_order, send_result

    order = accept_order()
    _play(context, order.arguments, prints=False)
    if order.arguments[0] == "agent":
        from hushsum_core.files import RESULT_FILE

        send_result(Path(order.folder, RESULT_FILE))


def rank(
    context: Context,
    study: flags.StudyFile,
    choices: Members,
    console: flags.Text,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Each rank saves in DIR/NAME, on its own host.")
    ] = None,
    json: flags.Json = False,
) -> None:
    """Play the part that this process's rank gives it, under mpirun or srun.

    Rank 0 is the coordinator, and the parties follow in the study's order. Each rank must run on
    the host of its address. Rank 1 prints the result.

    \b
    Example:
      mpirun -n 4 --host hub,north,south,east hushsum deploy rank study.toml --out results
    """
    from hushsum_deploy.placement import find_rank

    passed_on = _tone(console)
    if json:
        passed_on.append("--json")
    passed_on += choices.flags
    loaded, members = plan(context, study, replace(choices, flags=passed_on), services=False)
    place = find_rank(loaded, os.environ)
    member = members[place].anchored()
    folder = None if out is None else str(out / member.label)
    _play(context, member.arguments(str(study.absolute()), folder), prints=place == 1)


def _tone(console: Console) -> list[str]:
    chosen = []
    if console.verbose:
        chosen.append("--verbose")
    if console.quiet:
        chosen.append("--quiet")
    return chosen + [f"coordinator={flag}" for flag in chosen]


def _play(context: Context, arguments: Sequence[str], *, prints: bool) -> None:
    """Run another command in this process. After a failure, its output may be the only copy."""
    held = io.StringIO()
    # That command has a console of its own.
    logging.getLogger("hushsum").handlers.clear()
    try:
        with contextlib.redirect_stdout(sys.stdout if prints else held):
            context.find_root().command.main(list(arguments), prog_name="hushsum")
    except SystemExit as ending:
        if ending.code:
            with contextlib.suppress(OSError):
                print(held.getvalue(), end="", file=sys.stderr, flush=True)
            raise Exit(int(ending.code)) from None
