"""An analyst's side of one request or one look at the sites. No sockets, and the time is given."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from hushsum_core.errors import InputError, PartyError, error_for, listed, peer_fault, printable
from hushsum_core.limits import MAX_IDLE_STARTS
from hushsum_core.protocol import control, standing
from hushsum_core.protocol.timeouts import Deadline
from hushsum_core.study import Study
from hushsum_core.study.members import Member
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker, Outcome

if TYPE_CHECKING:
    from hushsum_agent.transport.standing import Send


def find_analyst(study: Study, identity: Identity) -> Member:
    if not study.standing:
        raise InputError(
            "This study has a [model], so it takes no requests. Each party runs `hushsum agent`, "
            "or else write a standing study with `hushsum init` and no --formula."
        )
    if (caller := study.caller_with(identity.public)) is None:
        raise InputError(
            "This key belongs to none of the study's analysts or parties. Give your own key file, "
            "or put its public key in the study."
        )
    return study.callers[caller]


class AnalystSession:
    """With no `sign`, it only fetches the `overview`. Otherwise it ends with the `result`.

    `sign` makes a new request, as each connection and each run that broke off needs.
    `show` gets what is happening and how far it has come.
    """

    def __init__(
        self,
        study: Study,
        sign: Callable[[], Asker] | None,
        show: Callable[[str, str], None],
        now: float,
        patience: float,
    ) -> None:
        self._study = study
        self._sign = sign
        self._show = show
        self._patience = patience
        self._deadline = Deadline(patience, now)
        self._progressing = False
        self._send: Send | None = None
        self._awaited = "the coordinator"
        self._advice = ""
        self._starts = 0
        self._asker = None if sign is None else sign()
        self._asked = self.done = False
        self.overview = standing.Overview(())
        self.result = b""

    def connected(self, send: "Send", process: bytes) -> None:
        self._send = send
        send(control.Join(process, self._study.field_digests, role="analyst"))
        self._ask(send)

    def _ask(self, send: "Send") -> None:
        if self._sign is not None and self._asked:
            self._asker = self._sign()
        self._asked = True
        send(standing.Look() if self._asker is None else self._asker.ask)

    def disconnected(self, trouble: str) -> None:
        self._send = None
        if self._progressing:
            self._count_start("the connection to the coordinator was lost")
        self._wait(f"the coordinator {trouble}", "Check that it runs and can be reached.")

    def beat(self, now: float) -> None:
        if self._progressing:
            self._deadline.reset(now)
        elif self._deadline.expired(now):
            raise PartyError(f"Waited {self._patience:g} s for {self._awaited}. {self._advice}")
        if self._send is not None:
            self._send(standing.Ping())

    def receive(self, message: standing.Downward) -> None:
        match message:
            case control.End(exit_code, reason):
                raise error_for(exit_code, printable(reason, 4000))
            case standing.Overview(columns) if self._asker is None:
                self._require_all(columns)
                self.overview = message
                self.done = True
            case standing.Progress(request) if self._asker and request == self._asker.request.id:
                self._follow(message, self._asker.request.short_id)
            case standing.Again(reason) if self._send is not None:
                self._count_start(printable(reason))
                self._ask(self._send)
            case standing.Answers(sealed) if self._asker is not None:
                self._require_all(sealed)
                self.result = self._conclude(
                    list(map(self._asker.open, self._study.parties, sealed))
                )
                self.done = True

    def _require_all(self, entries: tuple[object, ...]) -> None:
        if len(entries) != len(self._study.parties):
            raise peer_fault("The coordinator", "left out a party")

    def _count_start(self, reason: str) -> None:
        self._starts += 1
        if self._starts >= MAX_IDLE_STARTS:
            raise PartyError(
                f"The run has broken off {self._starts} times, at last because {reason}. Ask for "
                "that to be mended, and then ask again."
            )
        self._show(f"Asking again, because {reason}", "")

    def _wait(self, awaited: str, advice: str) -> None:
        self._awaited = awaited
        self._advice = advice
        self._progressing = False
        self._show(f"Waiting for {awaited}", "")

    def _follow(self, progress: standing.Progress, short_id: str) -> None:
        names = printable(listed(progress.awaited))
        if progress.state == "missing":
            self._wait(names, "Ask that site's owner to start `hushsum serve`, then ask again.")
        elif progress.state == "approval":
            advice = (
                "It stays in their lists. Ask again in the same way once they have approved it."
            )
            self._wait(f"approval of request {short_id} by {names}", advice)
        else:
            self._progressing = True
            if progress.hold_up:
                self._show(f"Held up: {printable(progress.hold_up)}", "")
            elif progress.state == "running":
                self._show("Running", control.how_far(progress.rounds, progress.relative_error))
            else:
                queued = progress.state == "queued"
                self._show(
                    "Waiting for an earlier request"
                    if queued
                    else "The sites are reading their data",
                    "",
                )

    def _conclude(self, outcomes: list[Outcome]) -> bytes:
        """The lowest exit code of a failure is that of its cause."""
        if outcomes[0].result:
            return outcomes[0].result
        exit_code = min((each.exit_code for each in outcomes if each.exit_code), default=0)
        causes = {
            name: printable(outcome.reason, 4000).rstrip(".")
            for name, outcome in zip(self._study.names, outcomes, strict=True)
            if outcome.exit_code == exit_code
        }
        name, reason = next(iter(causes.items()))
        if len(causes) < len(outcomes) or len(set(causes.values())) > 1:
            reason = f"the run failed at {name}: {reason}"
        raise error_for(exit_code, f"{reason[:1].upper()}{reason[1:]}.")
