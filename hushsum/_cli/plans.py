"""The command that runs a plan, on local files or in a standing study."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from hushsum._cli import flags
from hushsum._cli.showing import deliver, saving_in, show_metrics
from hushsum_agent.data.options import ReadOptions
from hushsum_core.errors import InputError

if TYPE_CHECKING:
    from hushsum_coordinator.metrics import Metrics


def run(
    plan: Annotated[Path, Argument(metavar="PLAN", help="The plan file.")],
    read: flags.Reading,
    console: flags.TextOrJson,
    files: flags.PartyFiles = None,
    study: flags.AskedStudy = None,
    key: flags.AskersKey = None,
    dummy: Annotated[
        bool, Option("--dummy", help="Rehearse on rows that are invented from the codebook.")
    ] = False,
    out: flags.Out = None,
    timeout: Annotated[
        float | None,
        Option(metavar="S", help="How long to wait for owners or sites.  [default: the study's]"),
    ] = None,
) -> None:
    """Run an analysis plan on local files, or at the sites of a standing study.

    In a study, the plan stays with the owners until they have decided. Give the same command
    again to get its result.

    \b
    Example:
      hushsum run plan.toml --dummy --out draft
      hushsum run plan.toml north.csv south.csv east.csv --out paper
      hushsum run plan.toml --study study.toml --key ana.key --out paper
    """
    from hushsum._api.plans import as_plan, run_locally

    if bool(files) + (study is not None) + dummy != 1 or (study is None) != (key is None):
        raise InputError("Give a file for each party, or both --study and --key, or --dummy.")
    if not files and read != ReadOptions():
        raise InputError("The reading flags are for your own files. Leave them out.")
    if timeout is not None and study is None:
        raise InputError("--timeout goes with --study, since a local run waits for nobody.")
    loaded = as_plan(plan)

    def show(metrics: "Metrics") -> None:
        show_metrics(console, metrics, local=True, stage=loaded.stage(metrics.step))

    with saving_in(console, out):
        if study is not None and key is not None:
            from hushsum._api.sites import Analyst
            from hushsum_agent.transport.sockets import run_loop

            analyst = Analyst(study, key)
            record = run_loop(analyst.run_plan(loaded, timeout, console.progress))
        else:
            record = run_locally(loaded, files or None, read, show)
        deliver(console, record, out)
    if (failure := record.failure()) is not None:
        raise failure
