"""An analyst's side of one request or one look at the sites. No sockets, and the time is given."""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

from hushsum_core.errors import (
    InputError,
    NotAdmittedError,
    PartyError,
    error_for,
    listed,
    peer_fault,
    printable,
    sentence,
)
from hushsum_core.limits import MAX_IDLE_STARTS
from hushsum_core.protocol import control, standing, wire
from hushsum_core.protocol.timeouts import Deadline
from hushsum_core.study import Study
from hushsum_core.study.members import Member
from hushsum_core.study.request import Request
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker, Outcome

if TYPE_CHECKING:
    from hushsum_agent.transport.standing import Send

LOOK_SECONDS = 10.0


def find_analyst(study: Study, identity: Identity) -> Member:
    if not study.standing:
        raise InputError(
            "This study has a [model], so it takes no requests. Each party runs `hushsum agent`, "
            "or else write a standing study with `hushsum init` and no --formula."
        )
    if (member := study.member_with(identity.public)) is None:
        raise InputError(
            "This key belongs to none of the study's analysts or parties. Give your own key file, "
            "or put its public key in the study."
        )
    return member


class AnalystSession:
    """With no `sign`, it only fetches the `overview`. Otherwise it ends with the `result`, and
    with the `digests` by which the parties vouch for it.

    `sign` makes a new request, as each run that broke off needs. Each is a run that the
    coordinator could have, so their number is limited.
    `show` gets what is happening and how far it has come. If there is a `vet`, it gets the overview
    first, and may keep the request from the owners by raising.
    """

    def __init__(
        self,
        study: Study,
        sign: Callable[[], Asker] | None,
        show: Callable[[str, str], None],
        now: float,
        patience: float,
        vet: Callable[[standing.Overview], None] | None = None,
    ) -> None:
        self._study = study
        self._sign = sign
        self._show = show
        self._patience = patience
        self._vet = vet
        # However short the patience, a plan should reach its owners.
        first_patience = patience if vet is None else max(patience, LOOK_SECONDS)
        self._deadline = Deadline(first_patience, now)
        self._progressing = False
        self._send: Send | None = None
        self._received = standing.Reassembly()
        self._complaint = f"Waited {first_patience:g} s for the coordinator."
        self._setbacks: Counter[str] = Counter()
        self._asker = None if sign is None else sign()
        self.done = False
        self.overview = standing.Overview()
        self.result = b""
        self.digests: dict[str, bytes] = {}
        self.stored = False

    def connected(self, send: "Send", process: bytes) -> None:
        self._send = send
        self._received = standing.Reassembly()
        send(control.Join(process, self._study.field_digests, role="analyst"))
        send(standing.Look() if self._asker is None or self._vet else self._asker.ask)

    def disconnected(self, trouble: str) -> None:
        self._send = None
        if self._progressing:
            self._count_setback("connection", "the connection to the coordinator was lost")
        awaited = f"{self._study.coordinator.with_contact} {trouble}"
        self._wait(awaited, "Check that it runs and can be reached.")

    def not_admitted(self, error: NotAdmittedError) -> None:
        raise error

    def beat(self, now: float) -> None:
        if self._progressing:
            self._deadline.reset(now)
        elif self._deadline.expired(now):
            raise PartyError(self._complaint)
        if self._send is not None:
            self._send(standing.Ping())

    def receive(self, message: standing.Downward) -> None:
        match message:
            case control.End(exit_code, reason):
                raise error_for(exit_code, printable(reason, 4000))
            case standing.Overview() if self._asker is None:
                self.overview = message
                self.done = True
            case standing.Overview() if self._asker and self._vet and self._send:
                self._vet(message)
                self._vet = None
                self._send(self._asker.ask)
            case standing.Progress(request) if self._asker and request == self._asker.request.id:
                self._follow(message, self._asker.request)
            case standing.Again(reason) if self._send is not None and self._sign is not None:
                self._count_setback("run", printable(reason))
                self._asker = self._sign()
                self._send(self._asker.ask)
            case standing.Piece() if self._send is not None:
                self._progressing = True
                self._send(standing.More())
                self._take_piece(message)
            case standing.Answers(sealed) if self._asker is not None:
                run = self._asker.study
                if len(sealed) != len(run.parties):
                    raise peer_fault("The coordinator", "left out a party")
                self._conclude(run, list(map(self._asker.open, run.parties, sealed)))
                self.done = True

    def _take_piece(self, piece: standing.Piece) -> None:
        try:
            if (whole := self._received.add(piece)) is not None:
                self.receive(wire.unpack(whole, standing.Answers))
        except wire.MalformedError:
            raise peer_fault("The coordinator", "sent a result of the wrong shape") from None

    def _count_setback(self, kind: str, reason: str) -> None:
        self._setbacks[kind] += 1
        if self._setbacks[kind] >= MAX_IDLE_STARTS:
            raise PartyError(
                f"The run has broken off {MAX_IDLE_STARTS} times, at last because {reason}. Ask "
                "for that to be mended, and then ask again."
            )
        self._show(f"Asking again, because {reason}", "")

    def _wait(self, awaited: str, advice: str) -> None:
        self._complaint = f"Waited {self._patience:g} s for {awaited}. {advice}"
        self._progressing = False
        self._show(f"Waiting for {awaited}", "")

    def _follow(self, progress: standing.Progress, request: Request) -> None:
        known = {party.name: party.with_contact for party in self._study.parties}
        names = printable(listed([known.get(name, name) for name in progress.awaited]), 4000)
        hold_up = printable(progress.hold_up)
        self._progressing = True
        self._deadline.allowed = self._patience
        match progress.state:
            case "missing":
                self._wait(names, "Ask that site's owner to start `hushsum serve`, then ask again.")
            case "approval":
                awaited = f"approval of request {request.short_id} by {names}"
                self._wait(
                    f"{awaited}. {hold_up}".rstrip(". "),
                    "It stays in their lists. Ask in the same way once they have approved it.",
                )
            case "blocked":
                self._wait(f"the network: {hold_up.rstrip('.')}", "Ask again once that is mended.")
            case "queued":
                self._show("Waiting for an earlier request", "")
            case "review":
                self._show("The sites are reading their data", "")
            case _ if hold_up:
                self._show(f"Held up: {hold_up}", "")
            case _:
                self._show(
                    request.plan.stage(progress.step),
                    control.how_far(progress.rounds, progress.relative_error),
                )

    def _conclude(self, run: Study, outcomes: list[Outcome]) -> None:
        """The lowest exit code of a failure is that of its cause."""
        exit_code = min((each.exit_code for each in outcomes if each.exit_code), default=0)
        if not exit_code:
            self.result = outcomes[0].result
            self.digests = dict(zip(run.names, (each.digest for each in outcomes), strict=True))
            self.stored = outcomes[0].stored
            return
        causes = {
            name: printable(outcome.reason, 4000).rstrip(".")
            for name, outcome in zip(run.names, outcomes, strict=True)
            if outcome.exit_code == exit_code
        }
        name, reason = next(iter(causes.items()))
        if len(causes) < len(outcomes) or len(set(causes.values())) > 1:
            reason = f"the run failed at {name}: {reason}"
        raise error_for(exit_code, sentence(f"{reason}."))
