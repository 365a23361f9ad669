"""`hushsum check`: find what would stop a run, without joining one."""

import asyncio
from collections.abc import Callable
from pathlib import Path

from hushsum_agent.owner.consent import cautions, describe_run
from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.agent import find_party, load_task
from hushsum_agent.run.tasks import RegressionTask
from hushsum_agent.transport.client import CONNECTION_TROUBLE, call_coordinator
from hushsum_agent.transport.sockets import describe_trouble, listen_address, listen_on
from hushsum_core.errors import HushsumError, InputError, PartyError, error_for, printable
from hushsum_core.models.formula import model_formula
from hushsum_core.protocol import control
from hushsum_core.study import Study
from hushsum_core.study.file import load_study
from hushsum_core.study.members import Member
from hushsum_keydist.identity import Identity

_PATIENCE = 5.0


class Preflight:
    """The checks before a run. `say` gets a line for each, and `run` raises if any failed."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._problems: list[HushsumError] = []

    async def run(
        self,
        study_file: Path,
        key_file: Path | None,
        task: RegressionTask | None,
        policy: Policy,
        listen: str | None,
    ) -> None:
        study = load_study(study_file)
        if study.model.dimension is None:
            model_formula(study.model)
        self._note(
            "ok",
            f"study: {len(study.parties)} parties, method {study.run.method}, fingerprint "
            f"{study.fingerprint} (the same at every party)",
        )
        if key_file is None:
            if task is not None:
                raise InputError("Give --key too, so that the data is checked as that party's.")
            self._note("skipped", "key, data and network: give --key and --data to check them")
            return
        identity = Identity.load(key_file)
        if identity.public == study.coordinator.key:
            self._note("ok", "key: the coordinator's")
            self._check_port(study.coordinator, listen)
        else:
            party = find_party(study, identity)
            self._note("ok", f"key: that of {study.names[party]}")
            self._check_data(study, party, task, policy)
            self._check_port(study.parties[party], listen)
            await asyncio.gather(
                self._check_coordinator(study, identity, study.names[party]),
                *(self._check_peer(study.parties[to]) for to in study.graph.receivers[party]),
            )
        if self._problems:
            exit_code = min(problem.exit_code for problem in self._problems)
            raise error_for(exit_code, f"The check found {len(self._problems)} problem(s) above.")

    def _note(self, verdict: str, text: str) -> None:
        self._say(f"{verdict:8} {printable(text, 4000)}")

    def _problem(self, subject: str, error: HushsumError) -> None:
        self._problems.append(error)
        self._note("PROBLEM", f"{subject}: {error}")

    def _check_data(
        self, study: Study, party: int, task: RegressionTask | None, policy: Policy
    ) -> None:
        if task is None:
            self._note("skipped", "data and policy: give --data or --site to check them")
            return
        try:
            load_task(study, party, task, policy)
        except InputError as error:
            self._problem("data and policy", error)
            return
        self._note("ok", "data and policy: by taking part you agree to this run")
        for line in describe_run(study, party, policy, task.site):
            self._say(f"{'':10} {line}")
        for caution in cautions(task.site):
            self._note("caution", caution)

    def _check_port(self, member: Member, listen: str | None) -> None:
        address = listen_address(member.address, listen)
        try:
            listen_on(address).close()
        except InputError as error:
            self._problem("port", error)
        else:
            self._note("ok", f"port: {address.port} is free")

    async def _check_coordinator(self, study: Study, identity: Identity, name: str) -> None:
        try:
            async with call_coordinator(study, identity, name, _PATIENCE) as client:
                client.send(control.Join(b"", study.field_digests, only_checking=True))
                answer = await client.receive(_PATIENCE)
            if isinstance(answer, control.End):
                raise error_for(answer.exit_code, answer.reason)
        except HushsumError as error:
            self._problem("the coordinator", error)
        except CONNECTION_TROUBLE as trouble:
            self._unreached(study.coordinator, trouble)
        else:
            address = study.coordinator.address
            self._note("ok", f"the coordinator: reached at {address}, with the same study")

    async def _check_peer(self, peer: Member) -> None:
        try:
            async with asyncio.timeout(_PATIENCE):
                _, writer = await asyncio.open_connection(*peer.address)
        except OSError as trouble:
            self._unreached(peer, trouble)
        else:
            writer.close()
            self._note("ok", f"{peer.name}: reached at {peer.address}")

    def _unreached(self, member: Member, trouble: BaseException) -> None:
        """A refusal shows that the host is there, which is all it can do before it has started."""
        cause = describe_trouble(trouble)
        if isinstance(trouble, ConnectionRefusedError):
            self._note(
                "waiting",
                f"{member.name}: not reached at {member.address} ({cause}). It has not started "
                "yet, or a firewall rejects the port.",
            )
        else:
            advice = "Check the address in the study, and the firewall."
            problem = PartyError(f"cannot be reached at {member.address} ({cause}). {advice}")
            self._problem(member.name, problem)
