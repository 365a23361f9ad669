"""The command's top level."""

import json
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from hushsum import __version__
from hushsum._cli import deploy, engines, models, owner, plans, research, runs, set_up
from hushsum._cli.console import command
from hushsum_core.errors import InputError


class _Group(TyperGroup):
    """A program that asks for JSON gets it even if the flags cannot be parsed."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            if "--json" in sys.argv and hasattr(error, "format_message"):
                print(json.dumps({"status": InputError.status, "error": error.format_message()}))
            raise


app = typer.Typer(
    cls=_Group,
    no_args_is_help=True,
    # Rich's tracebacks would show local variables, which hold keys and data.
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hushsum {__version__}")
        raise typer.Exit


@app.callback()
def hushsum(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit one model across several parties' data without pooling it.

    Exit codes: 0 done, 2 bad input, 3 did not converge, 4 a party or the network failed,
    130 interrupted.

    \b
    Example:
      hushsum demo
    """


def _register(group: typer.Typer, *functions: Callable[..., None]) -> None:
    for function in functions:
        # Left to itself, the list of commands cuts a summary short.
        summary = (function.__doc__ or "").partition("\n")[0]
        group.command(hidden=function is deploy.remote, short_help=summary)(command(function))


_register(app, runs.demo, models.fit, models.describe, plans.run)
_register(app, set_up.keygen, set_up.init, set_up.member, set_up.check)
_register(app, runs.coordinator, runs.agent, owner.serve, owner.requests, runs.relay)
_register(app, research.audit, research.reproduce)
_deploy = typer.Typer(help=deploy.HELP, no_args_is_help=True, rich_markup_mode=None)
_register(_deploy, deploy.ssh, deploy.rank, deploy.remote, engines.slurm)
_register(_deploy, engines.compose, engines.kubernetes, engines.systemd)
app.add_typer(_deploy, name="deploy")
