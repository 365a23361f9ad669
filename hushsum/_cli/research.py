"""The commands that experiment on synthetic data: `audit` and `reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from hushsum._cli import flags
from hushsum_core.errors import InputError


def audit(
    console: flags.TextOrJson,
    seed: Annotated[
        int, Option(metavar="N", help="Draw other data and weights. Keys stay random.")
    ] = 0,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the plots of the paper's experiment here.")
    ] = None,
) -> None:
    """Measure what each method leaks, on synthetic data.

    It runs local agents, records what one party, a coalition, the coordinator or a wiretapper
    sees, and scores reconstructions from that view against the truth. A leak is a finding, not
    a failure: the exit code is still 0.

    \b
    Example:
      hushsum audit --out plots
    """
    from hushsum_core.files import prepare_folder
    from hushsum_core.methods.settings import Settings

    # Refuse a bad seed before any data is drawn from it.
    Settings(seed=seed)
    if out is not None:
        prepare_folder(out, "the plots", "--out")
    from hushsum._research.audit.run import run_audit
    from hushsum._research.audit.scores import format_report

    report = run_audit(seed, out, lambda subject: console.progress(f"Auditing {subject}"))
    if console.as_json:
        console.json_result(report)
    else:
        console.result(format_report(report))
    if out is not None:
        console.note(f"The plots are in {out}.")


def reproduce(
    out: Annotated[
        Path, Option(metavar="DIR", help="Save the figures, tables.md and results.json here.")
    ],
    console: flags.Text,
    quick: Annotated[
        bool, Option("--quick", help="Fewer trials, to finish within a minute.")
    ] = False,
    full: Annotated[
        bool, Option("--full", help="Encrypt every timed Paillier iteration. Takes hours.")
    ] = False,
    seed: Annotated[int, Option(metavar="N", help="Draws the problems and the trials.")] = 0,
) -> None:
    """Redraw the paper's figures and tables, with its values beside ours.

    It takes a few minutes. Timing the two Paillier methods needs the extra hushsum[paillier].

    \b
    Example:
      hushsum reproduce --out paper --quick
    """
    if quick and full:
        raise InputError("--quick and --full contradict each other. Give one, or neither.")
    from hushsum._research.reproduce import exchange, results, run, tables

    if not exchange.paillier_installed():
        console.warn(exchange.NOT_INSTALLED)
    form = results.QUICK if quick else results.FULL if full else results.DEFAULT
    found = run.reproduce(out, form, seed, console.progress)
    console.result(tables.format_tables(found).rstrip())
    console.note(f"Saved the figures, tables.md and results.json in {out}.")
