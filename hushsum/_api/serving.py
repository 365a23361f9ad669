"""`hushsum serve`: a standing site, which keeps a copy of each result."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import msgspec

from hushsum._api.copies import Copies
from hushsum._api.party import direct_transport
from hushsum_agent.data.tables import Source
from hushsum_agent.owner.policy import Policy, check_study, policy_in
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_agent.run.agent import find_party
from hushsum_agent.run.site import StandingSite
from hushsum_agent.run.tasks import late_imports
from hushsum_agent.transport import Transport
from hushsum_agent.transport.sockets import LOOPBACK, listen_address, listen_on, run_loop
from hushsum_agent.transport.standing import stay_connected
from hushsum_core.errors import InputError, did_you_mean, printable
from hushsum_core.files import prepare_folder
from hushsum_core.models.model import Model
from hushsum_core.study import Study
from hushsum_core.study.members import Address
from hushsum_deploy.local.roles import Role
from hushsum_keydist.identity import Identity

_PRYING = (
    "The guards catch accidents, but an analyst who pries can rebuild your columns unless you "
    "approve every model."
)

_log = logging.getLogger("hushsum")


async def serve(
    study: Study,
    identity: Identity,
    owner: SiteSettings,
    source: Source,
    state: Path,
    listen: str | None,
    show: Callable[[str], None],
) -> None:
    """Until cancelled. Whatever would refuse every request is an error at the start."""
    party = find_party(study, identity)
    owner = msgspec.structs.replace(owner, policy=policy_in(study, owner.policy))
    check_site(study, owner)
    prepare_folder(state, "the ledger", "--state")
    listen_on(listen_address(study.parties[party].address, listen)).close()
    # So that the first request is as quick as the others.
    for name in late_imports(Model(formula="y ~ a * b", family="poisson")):
        import_module(name)

    def open_transport(run: Study) -> Transport:
        return direct_transport(run, find_party(run, identity), listen)

    copies = Copies(study.names[party], show)
    site = StandingSite(study, identity, owner, source, state, open_transport, copies, show)
    show(
        f"{study.names[party]} serves the study with the fingerprint {study.fingerprint}.\n"
        f"  analysts: {', '.join(served(study, owner)) or 'none'}\n"
        f"  columns offered: {printable(', '.join(site.table.columns), 4000) or 'none'}"
    )
    _warn_of_unattended_runs(study, owner.policy)
    try:
        await stay_connected(study, identity, study.parties[party], site)
    finally:
        await site.close()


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
                raise InputError(f"{flag} names {name!r}, who is not in the study. {hint}")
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
        return run_loop(
            serve(study, identity, self.owner, self.source, self.state, None, _log.info)
        )

    @property
    def was_told(self) -> bool:
        return False
