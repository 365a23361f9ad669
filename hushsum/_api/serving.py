"""`hushsum serve`: a standing site, which keeps a copy of each result."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from hushsum._api.copies import Copies
from hushsum_agent.data.tables import Source
from hushsum_agent.owner.ledger import Ledger
from hushsum_agent.owner.policy import Policy, check_study, policy_in
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_agent.run.agent import find_party
from hushsum_agent.run.served_table import HUNG_SECONDS, ServedTable
from hushsum_agent.run.site import StandingSite
from hushsum_agent.run.site_files import SiteFiles
from hushsum_agent.run.tasks import late_imports
from hushsum_agent.transport.kept import SiteLinks
from hushsum_agent.transport.sockets import LOOPBACK, listen_address, listen_on, run_loop
from hushsum_agent.transport.standing import stay_connected
from hushsum_core.errors import InputError, did_you_mean, printable
from hushsum_core.files import prepare_folder
from hushsum_core.models.model import Model
from hushsum_core.study import Study
from hushsum_core.study.members import Address, Member
from hushsum_core.study.watched import Watched
from hushsum_deploy.local.roles import Role
from hushsum_keydist.identity import Identity

_PRYING = (
    "The guards catch accidents, but an analyst who pries can rebuild your columns unless you "
    "approve every model."
)

_log = logging.getLogger("hushsum")


async def serve(
    study: Watched[Study],
    identity: Identity,
    owner: Watched[SiteSettings],
    data: "Source | None",
    state: Path,
    listen: str | None,
    show: Callable[[str], None],
) -> None:
    """Until cancelled. Whatever would refuse every request is an error at the start.

    `data` takes the place of the site file's table.
    """
    files = SiteFiles(study, owner, identity)

    def me() -> Member:
        return files.study.parties[find_party(files.study, identity)]

    def source() -> Source:
        return str(files.owner.data.path) if data is None else data

    address = listen_address(me().address, listen)
    check_site(files.study, files.owner)
    prepare_folder(state, "the ledger", "--state")
    listen_on(address).close()
    # So that the first request is as quick as the others.
    for name in late_imports(Model(formula="y ~ a * b", family="poisson")):
        import_module(name)
    Ledger(state).protect()
    table = ServedTable(source(), files.owner, me().name)
    while True:
        offered = printable(", ".join(table.columns), 4000) or "none"
        show(
            f"{me().name} serves the study with the fingerprint {files.study.fingerprint}.\n"
            f"  analysts: {', '.join(served(files.study, files.owner)) or 'none'}\n"
            f"  columns offered: {offered}"
        )
        _warn_of_unattended_runs(files.study, files.owner.policy)
        links = SiteLinks(files.study, identity, me(), listen)
        copies = Copies(me().name, show)
        site = StandingSite(files, identity, table, state, links.for_run, copies, show)
        try:
            await stay_connected(files.study, identity, me(), site)
        finally:
            await site.close()
            await links.close()
        show("The study or the site file has changed.")
        table.configure(source(), files.owner, me().name)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(table.refresh(), HUNG_SECONDS)


def _warn_of_unattended_runs(study: Study, policy: Policy) -> None:
    if policy.require_approval:
        return
    if study.version < 3:
        advice = "To do that, give --require-approval."
        _log.warning("Plain models run without your approval. %s %s", _PRYING, advice)
    elif trusted := ", ".join(policy.trust_analysts):
        _log.warning("Plain models of %s run without your approval. %s", trusted, _PRYING)


def served(study: Study, owner: SiteSettings) -> list[str]:
    allowed = owner.policy.allow_analysts
    return [each.name for each in study.callers if allowed is None or each.name in allowed]


def check_site(study: Study, owner: SiteSettings) -> None:
    if not study.standing:
        raise InputError(
            "This study has a [model], so it runs once. Take part with `hushsum agent`, or write "
            "a standing study with `hushsum init` and no --formula."
        )
    names = [each.name for each in study.callers]
    for flag, named in (
        ("--allow-analysts", owner.policy.allow_analysts or ()),
        ("--trust-analysts", owner.policy.trust_analysts),
    ):
        for name in named:
            if name not in names:
                hint = did_you_mean(name, names)
                slip = f"{flag} names {name!r}, who is not in the study. {hint}"
                if not study.is_directory:
                    raise InputError(slip)
                # They may have left, which must not keep a service from starting again.
                _log.warning("%s", slip)
    check_study(policy_in(study, owner.policy), study)


@dataclass
class SiteRole(Role):
    """A site of `local_cluster`."""

    owner: SiteSettings
    source: Source
    state: Path

    def bind(self, dimension: int | None) -> Address:
        with listen_on(LOOPBACK) as probe:
            return Address(*probe.getsockname())

    def play(self, study: Study, identity: Identity, report: Callable[[object], None]) -> object:
        fixed = (Watched(lambda: study), identity, Watched(lambda: self.owner))
        return run_loop(serve(*fixed, self.source, self.state, None, _log.info))

    @property
    def was_told(self) -> bool:
        return False
