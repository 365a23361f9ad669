"""The commands that prepare a study: `keygen`, `init`, `member` and `check`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hushsum._cli import flags
from hushsum_core.errors import InputError
from hushsum_core.methods import METHODS
from hushsum_core.models import DEFAULT_FAMILY


def keygen(
    file: Annotated[Path, Argument(metavar="FILE", help="Where to write the private key.")],
    console: flags.Text,
    public: Annotated[
        bool, Option("--public", help="Write nothing: print the public key of FILE again.")
    ] = False,
) -> None:
    """Write a private key and print the public one.

    Only you can read the file, and an existing one is never overwritten. The printed line goes
    in the study.

    \b
    Example:
      hushsum keygen north.key
    """
    from hushsum_core.study.members import format_public_key
    from hushsum_keydist.identity import Identity

    identity = Identity.load(file) if public else Identity()
    if not public:
        identity.save(file)
        console.note(f"Keep {file} private. Put this public key in the study:")
    console.result(format_public_key(identity.public))


def init(
    console: flags.Text,
    file: Annotated[Path, Argument(metavar="FILE", help="Where to write it.")] = Path("study.toml"),
    formula: Annotated[
        str | None, Option(metavar="F", help="The model. Leave it out for a standing study.")
    ] = None,
    family: flags.Family = DEFAULT_FAMILY,
    party: Annotated[
        list[str] | None,
        Option(metavar="NAME=KEY[@ADDRESS]", help="A party and its public key. Repeatable."),
    ] = None,
    coordinator: Annotated[
        str | None, Option(metavar="KEY[@ADDRESS]", help="The coordinator's public key.")
    ] = None,
    analyst: Annotated[
        list[str] | None, Option(metavar="NAME=KEY", help="One who may ask for models. Repeatable.")
    ] = None,
    relay: Annotated[
        str | None, Option(metavar="URL", help="The relay, for members with no address.")
    ] = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")
    ] = None,
    parties: Annotated[
        str | None, Option(metavar="A,B,...", help="Names alone, for a study to fill in by hand.")
    ] = None,
    plans: Annotated[
        bool, Option("--plans", help="A standing study that runs only what its owners approve.")
    ] = False,
    dimension: Annotated[
        int | None, Option(metavar="N", help="For your own objective or program: its unknowns.")
    ] = None,
) -> None:
    """Write a study: a complete one from its members' keys, or else one to fill in.

    \b
    Example:
      hushsum init study.toml --plans --relay wss://hub.example.org --analyst ana=KEY \\
          --coordinator KEY --party north=KEY --party south=KEY --party east=KEY
    """
    from hushsum_core.models.model import Model
    from hushsum_core.study.template import write_study, write_template

    if plans and (formula is not None or not party or coordinator is None):
        raise InputError(
            "--plans writes a standing study. Give it --coordinator and a --party for each party, "
            "and no --formula."
        )
    if dimension is not None and (plans or formula is not None or not (party and coordinator)):
        raise InputError(
            "Give --dimension with --coordinator and each --party, and no other model."
        )
    if not (party or analyst) and coordinator is None and relay is None:
        names = flags.split_names("north,south,east" if parties is None else parties)
        write_template(
            file,
            "y ~ a + b" if formula is None else formula,
            family,
            method,
            names or (),
        )
        console.note(f"Wrote {file}. Fill in each address and key, then run `hushsum check`.")
    elif formula is None and family != DEFAULT_FAMILY:
        raise InputError("--family goes with --formula. In a standing study, each request has one.")
    elif party and coordinator is not None and parties is None:
        model = None if formula is None else Model(formula=formula, family=family)
        if dimension is not None:
            model = Model(dimension=dimension)
        version = 3 if plans or dimension else 2
        study = write_study(file, model, method, party, coordinator, relay, analyst or (), version)
        console.note(
            f"Wrote {file}, with the fingerprint {study.fingerprint}. Send it to everyone."
        )
    else:
        raise InputError(
            "A complete study needs --coordinator and a --party for each party, and no --parties."
        )


def member(
    study: flags.StudyFile,
    console: flags.Text,
    add_party: Annotated[
        list[str] | None, Option(metavar="NAME=KEY[@ADDRESS]", help="A new site.")
    ] = None,
    add_analyst: Annotated[
        list[str] | None, Option(metavar="NAME=KEY", help="A new analyst.")
    ] = None,
    remove: Annotated[list[str] | None, Option(metavar="NAME", help="Who has left.")] = None,
    replace_key: Annotated[
        list[str] | None, Option(metavar="NAME=KEY", help="A member's new public key.")
    ] = None,
    contact: Annotated[
        list[str] | None, Option(metavar="NAME=TEXT", help="How people reach a member.")
    ] = None,
) -> None:
    """Add or remove a member, or replace a key, in your copy of a study.

    Each option is repeatable. The services that read this file follow it without a restart.

    \b
    Example:
      hushsum member study.toml --add-party west=KEY --remove bo
    """
    from hushsum_core.study.editing import change_members

    given = [each or [] for each in (remove, add_party, add_analyst, replace_key, contact)]
    if not any(given):
        raise InputError("Say what to change, such as --add-party NAME=KEY or --remove NAME.")
    changed = change_members(study, *given)
    reach = "Each member makes the same change in its own copy"
    if not changed.is_directory:
        reach = f"In a study of version {changed.version}, every copy must be the same"
    console.note(f"Wrote {study}, with the fingerprint {changed.fingerprint}. {reach}.")
    console.note("If a service has its files from `hushsum deploy`, run that command again.")


def check(
    study: flags.StudyFile,
    policy: flags.PolicyFlags,
    read: flags.Reading,
    console: flags.Text,
    key: Annotated[Path | None, Option(metavar="FILE", help="Your private key.")] = None,
    data: flags.DataFile = None,
    site: flags.SiteFile = None,
    listen: flags.Listen = None,
    strict: Annotated[
        bool, Option("--strict", help="Fail unless everyone is ready, for monitoring.")
    ] = False,
    plan: Annotated[
        Path | None, Option(metavar="FILE", help="Check your table against this plan.")
    ] = None,
) -> None:
    """Check a study, key, data and network before a run.

    It dials the coordinator and the parties that yours sends to. No data leaves this machine.
    With an analyst's key, it shows which sites are ready and which columns they offer.

    \b
    Example:
      hushsum check study.toml --key north.key --data north.csv
    """
    from hushsum._cli.preflight import Preflight
    from hushsum_agent.owner.site_file import load_site
    from hushsum_agent.transport.sockets import run_loop

    owner = load_site(site, read, policy)
    run_loop(Preflight(console.result, strict, plan).run(study, key, owner, data, listen))
