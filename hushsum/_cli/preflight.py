"""`hushsum check`: find what would stop a run, without joining one."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from hushsum._api.party import table_task
from hushsum._api.serving import check_site
from hushsum._api.sites import Analyst
from hushsum_agent.owner.consent import cautions, describe_run
from hushsum_agent.owner.offer import offered_columns
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_agent.run.agent import find_party, load_task
from hushsum_agent.run.tasks import TableTask
from hushsum_agent.transport.client import CONNECTION_TROUBLE, call_coordinator
from hushsum_agent.transport.routes import Routes
from hushsum_agent.transport.sockets import (
    NotConnectedError,
    describe_trouble,
    listen_address,
    listen_on,
)
from hushsum_core.errors import HushsumError, InputError, PartyError, error_for, printable
from hushsum_core.models.formula import model_formula
from hushsum_core.protocol import control
from hushsum_core.protocol.standing import Health
from hushsum_core.study import Study
from hushsum_core.study.file import load_study
from hushsum_core.study.members import Member
from hushsum_core.study.plan import load_plan
from hushsum_keydist.identity import Identity

_PATIENCE = 5.0
_RENEWAL_DAYS = 14


class Preflight:
    """The checks before a run. `say` gets a line for each, and `run` raises if any failed.

    If `strict`, so has one that finds a member not ready, or a certificate near its end. A
    standing site's table is also checked against the `plan`.
    """

    def __init__(
        self, say: Callable[[str], None], strict: bool = False, plan: Path | None = None
    ) -> None:
        self._plan = None if plan is None else load_plan(plan)
        self._strict = strict
        self._say = say
        self._resting: tuple[str, ...] = ()
        self._coordinator_is_up = False
        self._problems: list[HushsumError] = []

    async def run(
        self,
        study_file: Path,
        key_file: Path | None,
        owner: SiteSettings,
        data: Path | None,
        listen: str | None,
    ) -> None:
        study = load_study(study_file)
        task = table_task(owner, data)
        if self._plan is not None and not (study.standing and task and key_file):
            raise InputError("--plan goes with a standing study, --key, and --data or --site.")
        if study.standing:
            self._resting = study.names
        elif study.model.dimension is None:
            model_formula(study.model)
        self._note(
            "ok",
            f"study: {len(study.parties)} parties, method {study.run.method}, fingerprint "
            f"{study.fingerprint} (the same at every party)",
        )
        if study.version == 1 and not (study.model.formula or "").isprintable():
            self._note(
                "caution",
                "The formula has no-break spaces or other invisible characters, which count in the "
                "fingerprint of a version 1 study. If the fingerprints differ, type it again.",
            )
        if key_file is None:
            if task is not None:
                raise InputError("Give --key too, so that the data is checked as that party's.")
            if self._strict:
                raise InputError("Give --key too, since --strict asks the coordinator.")
            self._note("skipped", "key, data and network: give --key and --data to check them")
            return
        identity = Identity.load(key_file)
        if identity.public == study.coordinator.key:
            if self._strict:
                raise InputError("--strict needs the key of an analyst or a party. Give that one.")
            self._note("ok", "key: the coordinator's")
            self._check_port(study.coordinator, listen)
            await self._check_relay(study, Routes(study, identity, study.coordinator))
        elif identity.public in (analyst.key for analyst in study.analysts):
            analyst = Analyst(study_file, key_file)
            self._note("ok", f"key: that of the analyst {analyst.member.name}")
            await self._check_sites(analyst)
            self._check_certificate(analyst.certificate_days)
        else:
            party = find_party(study, identity)
            self._note("ok", f"key: that of {study.names[party]}")
            self._check_data(study, party, task, owner)
            self._check_port(study.parties[party], listen)
            routes = Routes(study, identity, study.parties[party])
            peers = [study.parties[to] for to in study.graph.receivers[party]]
            if study.standing:
                # Between runs no site takes calls, and a relayed one has no port to try.
                peers = [peer for peer in peers if not study.relayed(study.parties[party], peer)]
            dialled = [study.coordinator, *peers]
            if not await self._check_relay(study, routes):
                dialled = [
                    peer for peer in dialled if not study.relayed(study.parties[party], peer)
                ]
            async with routes.running(None):
                await asyncio.gather(
                    *(
                        self._check_coordinator(study, identity, study.names[party], routes)
                        if peer is study.coordinator
                        else self._check_peer(peer, routes)
                        for peer in dialled
                    ),
                )
            if study.standing and self._coordinator_is_up:
                await self._check_sites(Analyst(study_file, key_file))
        if self._problems:
            exit_code = min(problem.exit_code for problem in self._problems)
            raise error_for(exit_code, f"The check found {len(self._problems)} problem(s) above.")

    def _note(self, verdict: str, text: str) -> None:
        self._say(f"{verdict:8} {printable(text, 4000)}")

    def _not_ready(self, verdict: str, text: str) -> None:
        if self._strict:
            self._problems.append(PartyError(text))
        self._note("PROBLEM" if self._strict else verdict, text)

    def _problem(self, subject: str, error: HushsumError) -> None:
        self._problems.append(error)
        self._note("PROBLEM", f"{subject}: {error}")

    def _check_data(
        self, study: Study, party: int, task: TableTask | None, owner: SiteSettings
    ) -> None:
        if task is None:
            self._note("skipped", "data and policy: give --data or --site to check them")
            return
        try:
            if study.standing:
                check_site(study, owner)
                columns = ", ".join(offered_columns(task.source, owner))
                self._note("ok", f"data and policy: you offer {columns or 'no column'}")
                self._check_plan(task, owner, study.names[party])
                return
            load_task(study, party, task, owner.policy)
        except InputError as error:
            self._problem("data and policy", error)
            return
        self._note("ok", "data and policy: by taking part you agree to this run")
        for line in describe_run(study, party, owner.policy, task.frame):
            self._say(f"{'':10} {line}")
        for caution in cautions(task.frame):
            self._note("caution", caution)

    def _check_plan(self, task: TableTask, owner: SiteSettings, name: str) -> None:
        from hushsum_agent.owner.plan_data import PlanData

        if self._plan is not None:
            data = PlanData(task.source, task.options, task.edits, self._plan, owner.policy, name)
            problems = data.problems()
            for problem in problems:
                self._problem("the plan", InputError(problem))
            if not problems:
                self._note("ok", "the plan: your table fits it")

    async def _check_sites(self, analyst: Analyst) -> None:
        try:
            sites = await analyst.look()
        except HushsumError as error:
            self._problem("the coordinator", error)
            return
        for party in analyst.study.parties:
            site, columns = sites[party.name] or (Health(party.name), ())
            waiting = f"; {site.waiting:,} request(s) wait for its owner" if site.waiting else ""
            if site.ready:
                offers = ", ".join(columns) or "no column"
                self._note("ok", f"{party.name}: up, and offers {offers}{waiting}")
            else:
                state = f"up, but not ready: {site.cause}" if site.up else "not up"
                self._not_ready("waiting", f"{party.with_contact}: {state}{waiting}")
            if site.differences:
                whose = f"{party.name}: its study differs from the coordinator's"
                self._note("caution", f"{whose} in {site.differences}")

    def _check_certificate(self, days: float | None) -> None:
        if days is not None:
            text = f"the relay's certificate: {int(days):,} day(s) left"
            if days < _RENEWAL_DAYS:
                self._not_ready("caution", f"{text}. Ask the hub's keeper to renew it.")
            else:
                self._note("ok", text)

    def _check_port(self, member: Member, listen: str | None) -> None:
        if member.address is None and listen is None:
            self._note("ok", "port: none is needed")
            return
        address = listen_address(member.address, listen)
        try:
            listen_on(address).close()
        except InputError as error:
            self._problem("port", error)
        else:
            self._note("ok", f"port: {address.port} is free")

    async def _check_relay(self, study: Study, routes: Routes) -> bool:
        with self._reaching("the relay", f"at {study.relay}"):
            if routes.relayed:
                await routes.try_the_relay()
                self._note("ok", f"the relay: reached at {study.relay}, which admits this key")
                self._check_certificate(routes.certificate_days)
            return True
        return False

    async def _check_coordinator(
        self, study: Study, identity: Identity, name: str, routes: Routes
    ) -> None:
        with self._reaching("the coordinator", where := routes.where(study.coordinator)):
            async with call_coordinator(study, identity, name, routes, _PATIENCE) as client:
                client.send(control.Join(b"", study.field_digests, only_checking=True))
                answer = await client.receive(_PATIENCE, control.read_to_agent)
            if isinstance(answer, control.End):
                raise error_for(answer.exit_code, answer.reason)
            terms = "which admits this key" if study.is_directory else "with the same study"
            self._note("ok", f"the coordinator: reached {where}, {terms}")
            self._coordinator_is_up = True

    async def _check_peer(self, peer: Member, routes: Routes) -> None:
        with self._reaching(peer.name, routes.where(peer)):
            await routes.try_to_reach(peer, _PATIENCE)
            self._note("ok", f"{peer.name}: reached {routes.where(peer)}")

    @contextlib.contextmanager
    def _reaching(self, name: str, where: str) -> Iterator[None]:
        """A refusal shows that the host is there, which is all it can do before it has started."""
        try:
            yield
        except HushsumError as error:
            self._problem(name, error)
        except ConnectionRefusedError as trouble:
            other = (
                "it cannot reach the relay"
                if isinstance(trouble, NotConnectedError)
                else "a firewall rejects the port"
            )
            usual = "is down or between runs" if name in self._resting else "has not started yet"
            # A standing site that rests is judged by what the coordinator says of it.
            (self._note if name in self._resting else self._not_ready)(
                "waiting",
                f"{name}: not reached {where} ({describe_trouble(trouble)}). "
                f"It {usual}, or {other}.",
            )
        except CONNECTION_TROUBLE as trouble:
            cause = describe_trouble(trouble)
            advice = "Check the study's address, and the firewall."
            self._problem(name, PartyError(f"cannot be reached {where} ({cause}). {advice}"))
