"""The commands that ask for a model, of local files or of a standing study: `fit`, `describe`."""

from pathlib import Path
from typing import Annotated, NamedTuple

from hushsum._cli import flags
from hushsum._cli.console import Console, FlagGroup
from hushsum._cli.model_flags import model_flags
from hushsum._cli.showing import deliver, saving_in, watching
from hushsum_agent.data.options import ReadOptions
from hushsum_core.errors import InputError
from hushsum_core.models.options import CURVES, DESCRIPTION, REGRESSION


class _Parties(NamedTuple):
    files: list[Path]
    study: Path | None
    key: Path | None

    def require_own_files_for(self, read: ReadOptions) -> None:
        if self.study is not None and read != ReadOptions():
            raise InputError(
                "Each site decides how its own data is read. Leave the reading flags out."
            )


def _parties(
    files: flags.PartyFiles = None,
    study: flags.AskedStudy = None,
    key: flags.AskersKey = None,
) -> _Parties:
    if bool(files) == (study is not None) or (study is None) != (key is None):
        raise InputError("Give a file for each party, or else both --study and --key.")
    return _Parties(files or [], study, key)


def _out(out: flags.Out = None) -> Path | None:
    return out


Parties = Annotated[_Parties, FlagGroup(_parties)]
# A group of one, so that the help lists it after the model's flags.
Out = Annotated[Path | None, FlagGroup(_out)]


def fit(
    model: Annotated[flags.Keywords, model_flags(REGRESSION)],
    out: Out,
    parties: Parties,
    read: flags.Reading,
    run: flags.Run,
    console: flags.TextOrJson,
) -> None:
    """Fit a regression to local files, one process each, or at the sites of a standing study.

    The answer is the one that pooling the rows would give. Give --target or --formula.

    \b
    Example:
      hushsum fit north.csv south.csv east.csv --formula "y ~ age + C(group)" --family binomial
      hushsum fit --study study.toml --key ana.key --formula "Surv(days, died) ~ arm" --family cox
    """
    _run(console, parties, read, run | model, out)


def describe(
    model: Annotated[flags.Keywords, model_flags(DESCRIPTION, CURVES)],
    out: Out,
    parties: Parties,
    read: flags.Reading,
    console: flags.TextOrJson,
) -> None:
    """Describe the pooled rows: Table 1, or survival curves.

    Figures that rest on few rows are suppressed, and there is never a minimum or a maximum.

    \b
    Example:
      hushsum describe north.csv south.csv east.csv --features age,sex --by arm --out table1
      hushsum describe *.csv --formula "Surv(days, died) ~ arm" --times 30,90,180
    """
    from hushsum._api.options import description_options

    features = model.pop("features")
    _run(console, parties, read, description_options(features, model), out)


def _run(
    console: Console,
    parties: _Parties,
    read: ReadOptions,
    options: flags.Keywords,
    out: Path | None,
) -> None:
    parties.require_own_files_for(read)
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
