"""The targets of `hushsum deploy` that write files for an engine."""

import os
import shlex
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from hushsum import __version__
from hushsum._cli import flags
from hushsum._cli.console import Console
from hushsum._cli.deploy import Command, Each, Host, Members, plan

if TYPE_CHECKING:
    from hushsum_deploy.placement import Placement
    from hushsum_deploy.render.folder import Rendering

Only = Annotated[Each, Option(metavar="NAME", help="Write for this member alone. Repeatable.")]
Env = Annotated[
    Each, Option(metavar="[NAME=]FILE", help="A file of variables, such as https_proxy.")
]
Image = Annotated[str, Option(metavar="NAME", help="An image built from deploy/Dockerfile.")]
Folder = Annotated[Path, Option(metavar="DIR", help="Where to write the files.")]

_IMAGE = f"hushsum:{__version__}"


def slurm(
    context: Context,
    study: flags.StudyFile,
    choices: Members,
    console: flags.Text,
    host: Host = None,
    command: Command = None,
    out: Folder = Path("hushsum-slurm"),
) -> None:
    """Write an sbatch script that runs each member on its own node.

    Every node must see --out, where the results go too. A host is a Slurm node's name.

    \b
    Example:
      hushsum deploy slurm study.toml --data "/local/{name}.csv"
    """
    from hushsum_deploy.render.slurm import render_slurm

    choices = replace(choices, host=host or (), command=[_this_hushsum(), *(command or ())])
    planned = plan(context, study, choices, services=False)
    _write(console, render_slurm(*planned, out.absolute(), choices), out)


def compose(
    context: Context,
    study: flags.StudyFile,
    choices: Members,
    console: flags.Text,
    only: Only = None,
    env: Env = None,
    image: Image = _IMAGE,
    out: Folder = Path("hushsum-compose"),
) -> None:
    """Write a Docker Compose project, and a script that runs it.

    The whole study runs on a private network, with service names for addresses. With --only,
    a member publishes its port, if any, and joins the others at the study's addresses.

    \b
    Example:
      hushsum deploy compose study.toml --only north --data /srv/visits.csv
    """
    from hushsum_deploy.render.compose import render_compose

    planned = plan(context, study, replace(choices, env=env or ()), only)
    cautions = _cautions(planned[1], str(out / "results"))
    _write(console, render_compose(*planned, out, image), out, cautions)


def kubernetes(
    context: Context,
    study: flags.StudyFile,
    choices: Members,
    console: flags.Text,
    only: Only = None,
    env: Env = None,
    admit: Annotated[
        Each,
        Option(metavar="[NAME=]CIDR", help="Who may reach a LoadBalancer.  [default: everyone]"),
    ] = None,
    image: Image = _IMAGE,
    out: Folder = Path("hushsum-kubernetes"),
) -> None:
    """Write Kubernetes Jobs and Services, and a script that makes each key's Secret.

    The whole study runs in one namespace, with Service names for addresses. With --only, a
    member with an address gets a LoadBalancer. --data is a path in the claim hushsum-NAME-data.

    \b
    Example:
      hushsum deploy kubernetes study.toml --image registry.example.org/hushsum:2
    """
    from hushsum_deploy.render.kubernetes import render_kubernetes

    planned = plan(context, study, replace(choices, env=env or (), admit=admit or ()), only)
    _write(console, render_kubernetes(*planned, out, image), out)


def systemd(
    context: Context,
    study: flags.StudyFile,
    choices: Members,
    console: flags.Text,
    only: Only = None,
    env: Env = None,
    command: Command = None,
    user: Annotated[
        str | None, Option(metavar="NAME", help="The account to run as.  [default: yours]")
    ] = None,
    out: Folder = Path("hushsum-systemd"),
) -> None:
    """Write a systemd unit for each member.

    Run it on the member's own host: a unit holds the full paths of Hushsum, the key, the data
    and the study in --out.

    \b
    Example:
      hushsum deploy systemd study.toml --only north --flags "--min-rows 50"
    """
    from hushsum_deploy.render.systemd import STATE_FOLDER, render_systemd

    choices = replace(choices, command=[_this_hushsum(), *(command or ())], env=env or ())
    planned = plan(context, study, choices, only)
    cautions = _cautions(planned[1], STATE_FOLDER)
    _write(console, render_systemd(*planned, out.absolute(), user), out, cautions)


def _cautions(members: list["Placement"], states: str) -> Iterator[str]:
    """For services that will run on this host."""
    if members[0].standing:
        yield "The services follow the study's copy in --out. After a change, run this again."
    for member in (each.anchored() for each in members):
        for path in filter(None, (*member.files.values(), member.data)):
            if not os.access(path, os.F_OK):
                yield f"{member.name} will need {path}, which is not there yet."
        if member.standing and member.data is not None:
            yield (
                f"The --state of {member.name} is {states}/{member.state}. Move any earlier one "
                "there first, or its ledger and your decisions are forgotten."
            )


def _this_hushsum() -> str:
    return shlex.join([sys.executable, "-P", "-m", "hushsum"])


def _write(
    console: Console, rendering: "Rendering", out: Path, cautions: Iterable[str] = ()
) -> None:
    from hushsum_deploy.render.folder import write_rendering

    write_rendering(rendering, out)
    for caution in cautions:
        console.note(caution)
    console.note(f"Wrote {len(rendering.files)} files in {out}. To start:")
    console.result(rendering.advice)
