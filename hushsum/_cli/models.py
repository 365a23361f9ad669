"""The commands that ask for a model, of local files or of a standing study: `fit`, `describe`."""

from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument, Option

from hushsum._cli import flags
from hushsum._cli.console import Console, FlagGroup
from hushsum._cli.showing import deliver, saving_in, watching
from hushsum_agent.data.options import ReadOptions
from hushsum_core.errors import InputError
from hushsum_core.models import COVARIANCES, DEFAULT_FAMILY


class _Parties(NamedTuple):
    files: list[Path]
    study: Path | None
    key: Path | None


def _parties(
    files: Annotated[
        list[Path] | None,
        Argument(metavar="FILE...", help="A table, or a site file, for each party."),
    ] = None,
    study: Annotated[
        Path | None, Option(metavar="FILE", help="Ask this standing study's sites instead.")
    ] = None,
    key: Annotated[
        Path | None, Option(metavar="FILE", help="Your private key, for --study.")
    ] = None,
) -> _Parties:
    if bool(files) == (study is not None) or (study is None) != (key is None):
        raise InputError("Give a file for each party, or else both --study and --key.")
    return _Parties(files or [], study, key)


Parties = Annotated[_Parties, FlagGroup(_parties)]


def fit(
    parties: Parties,
    read: flags.Reading,
    options: flags.Run,
    console: flags.TextOrJson,
    target: Annotated[str | None, Option(metavar="COL", help="The outcome column.")] = None,
    features: Annotated[
        str | None, Option(metavar="A,B,...", help="The predictors.  [default: all other columns]")
    ] = None,
    formula: Annotated[
        str | None, Option(metavar="F", help="The model, as in 'y ~ log(x) + C(group)'.")
    ] = None,
    family: flags.Family = DEFAULT_FAMILY,
    l1: Annotated[
        float, Option("--l1", metavar="X", help="A lasso penalty on all but the intercept.")
    ] = 0.0,
    l2: Annotated[
        float, Option("--l2", metavar="X", help="A ridge penalty on all but the intercept.")
    ] = 0.0,
    offset: Annotated[
        str | None,
        Option(metavar="COL", help="A column to add as it is. For exposure, write offset(log(t))."),
    ] = None,
    weights: Annotated[str | None, Option(metavar="COL", help="A column of row weights.")] = None,
    cov: Annotated[
        str | None, Option(metavar="|".join(COVARIANCES), help="Robust standard errors.")
    ] = None,
    cluster: Annotated[
        str | None, Option(metavar="COL", help="Cluster the errors by a column, or by party().")
    ] = None,
    drop_aliased: Annotated[
        bool, Option("--drop-aliased", help="Fit the rest if some columns are not estimable.")
    ] = False,
    out: flags.Out = None,
) -> None:
    """Fit a regression to local files, one process each, or at the sites of a standing study.

    The answer is the one that pooling the rows would give. Give --target or --formula.

    \b
    Example:
      hushsum fit north.csv south.csv east.csv --formula "y ~ age + C(group)" --family binomial
      hushsum fit --study study.toml --key ana.key --formula "Surv(days, died) ~ arm" --family cox
    """
    options |= {"formula": formula, "target": target, "features": flags.split_names(features)}
    options |= {"family": family, "l1": l1, "l2": l2, "offset": offset, "weights": weights}
    options |= {"cov": cov, "cluster": cluster, "drop_aliased": drop_aliased}
    _run(console, parties, read, options, out)


def describe(
    parties: Parties,
    read: flags.Reading,
    console: flags.TextOrJson,
    features: Annotated[
        str | None,
        Option(metavar="A,B,...", help="The columns. C(x) counts codes.  [default: all]"),
    ] = None,
    by: Annotated[
        str | None, Option(metavar="COL", help="Also describe each group of this column.")
    ] = None,
    formula: Annotated[
        str | None, Option(metavar="F", help="Survival curves, as in 'Surv(days, died) ~ arm'.")
    ] = None,
    times: Annotated[
        str | None, Option(metavar="T,T,...", help="The times at which to give the curves.")
    ] = None,
    out: flags.Out = None,
) -> None:
    """Describe the pooled rows: Table 1, or survival curves.

    Figures that rest on few rows are suppressed, and there is never a minimum or a maximum.

    \b
    Example:
      hushsum describe north.csv south.csv east.csv --features age,sex --by arm --out table1
      hushsum describe *.csv --formula "Surv(days, died) ~ arm" --times 30,90,180
    """
    from hushsum._api.options import description_options

    try:
        grid = None if times is None else [float(time) for time in times.split(",")]
    except ValueError:
        raise InputError("Give --times as numbers with commas between, as in 30,90,180.") from None
    options = {"by": by, "formula": formula, "times": grid}
    _run(console, parties, read, description_options(flags.split_names(features), options), out)


def _run(
    console: Console,
    parties: _Parties,
    read: ReadOptions,
    options: flags.Keywords,
    out: Path | None,
) -> None:
    if parties.study is not None and read != ReadOptions():
        raise InputError("Each site decides how its own data is read. Leave the reading flags out.")
    with saving_in(console, out):
        if parties.study is not None and parties.key is not None:
            from hushsum._api.sites import Analyst
            from hushsum_agent.transport.sockets import run_loop

            record = run_loop(Analyst(parties.study, parties.key).ask(options, console.progress))
        else:
            from hushsum._api.local import await_record, local_run

            with (
                watching(console, local=True) as on_metrics,
                local_run(parties.files, None, read, options, on_metrics=on_metrics) as run,
            ):
                record = await_record(run)
        deliver(console, record, out)
