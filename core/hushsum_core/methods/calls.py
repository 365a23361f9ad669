"""A program's calls, which all parties make in the same order, across attempts.

A sum or a solve is *joint*: nobody completes it before everybody has begun it. So when an attempt
breaks off, a party lacks at most the last joint answer, which the others hand over, and some
exchanges, which they send again. Nothing that any party has completed is computed twice.
"""

import logging
from collections.abc import Callable, Mapping

import msgspec
from msgspec.structs import replace

from hushsum_core.arrays import Array
from hushsum_core.errors import error_for, listed, peer_fault, printable
from hushsum_core.methods.party import Party, Solution
from hushsum_core.network import Steps
from hushsum_core.network.calls import Call
from hushsum_core.network.exchanges import EXCHANGE, Exchanges
from hushsum_core.network.schedule import EXCHANGES, WINDOW_ROUNDS
from hushsum_core.network.totals import JointError, announce, decide, gather, total
from hushsum_core.protocol.control import Count

_JOINING = Call(0, "joining")
_END = "the end of its program"

_log = logging.getLogger("hushsum")


class MissedCalls(BaseException):
    """The others went on without this party, so its program must start anew where they are."""


class _Answer(msgspec.Struct, frozen=True):
    """How a joint call ended: with a `value`, or with an exit code and a message."""

    number: Count = 0
    parties: tuple[str, ...] = ()
    value: Solution | None = None
    failure: tuple[int, str] = (0, "")


class _Progress(msgspec.Struct, frozen=True):
    """The calls that each party has `completed`, unless its program has not begun.

    `missed` has, for some who were absent, the last call that was completed without them.
    """

    completed: dict[str, Count]
    missed: dict[str, Count]
    last: _Answer

    def merge(self, other: "_Progress") -> "_Progress":
        missed = sorted([*self.missed.items(), *other.missed.items()], key=lambda item: item[1])
        last = max(self.last, other.last, key=lambda answer: answer.number)
        return _Progress(self.completed | other.completed, dict(missed), last)


class Calls:
    """One party's calls. Each may be abandoned at any wait, and made again in a new attempt.

    `parties` were in the last of the `completed` calls, and `receivers` are for the next.
    """

    def __init__(self, roster: tuple[str, ...]) -> None:
        self.completed = 0
        self.parties = self._roster = roster
        self.receivers: tuple[str, ...] = ()
        self._begun = False
        self._party: Party | None = None
        self._last = _Answer()
        self._exchanges = Exchanges()
        # How far each party was when this attempt began, and the call at which all are level.
        self._began_at: list[int] = []
        self._level = 0

    def join(self, party: Party) -> Steps[None]:
        """Once in each attempt, find the call at which the others wait."""
        if party is self._party:
            return
        net = party.net
        me = net.names[net.me]
        net.begin_call(_JOINING)
        absent = {name: self.completed for name in self._roster if name not in self.parties}
        own = _Progress({me: self.completed} if self._begun else {}, absent, self._last)
        gathered = yield from gather(net, own, _Progress.merge)
        progress = yield from decide(net, _Progress, lambda: gathered)
        last = progress.last
        furthest = max([last.number, *progress.completed.values()])
        in_step = {
            name: max(count, last.number)
            for name, count in progress.completed.items()
            if count >= progress.missed.get(name, 0)
            and count >= last.number - (name in last.parties)
        }
        completed = dict.fromkeys(net.names, furthest) | in_step
        receivers, _ = yield from _active(party)
        yield from self._exchanges.repeat(net, completed)
        self._party = party
        self._last = last
        self._began_at = [completed[name] for name in net.names]
        self._level = furthest + 1 if progress.completed else 0
        if self._exchanges.used and (anew := [name for name in net.names if name not in in_step]):
            _log.warning(
                "%s joined anew at call %d, without what it held before.",
                listed(anew),
                furthest + 1,
            )
        if me not in in_step:
            self.completed = furthest
            self.parties = tuple(net.names)
            self.receivers = tuple(net.names[other] for other in receivers)
            if self._begun:
                raise MissedCalls
        self._begun = True

    def joint(
        self, party: Party, what: str, compute: Callable[[Party], Steps[Solution]]
    ) -> Steps[Solution]:
        """Raises the `JointError` that all parties raise, after which they can go on."""
        yield from self.join(party)
        number = self.completed + 1
        answer = self._last
        if answer.number != number:
            party.net.begin_call(Call(number, what))
            party.begin_step(0)
            answer = _Answer(number, tuple(party.net.names))
            try:
                answer = replace(answer, value=(yield from compute(party)))
            except JointError as joint:
                answer = replace(answer, failure=(joint.error.exit_code, str(joint.error)))
        yield from self._complete(party, answer.parties)
        if answer.value is None:
            self._last = answer
            exit_code, message = answer.failure
            raise JointError(error_for(exit_code, f"Call {number}: {printable(message, 4000)}"))
        # This party's own iterate is for nobody else.
        self._last = replace(answer, value=replace(answer.value, own=None))
        return answer.value

    def sum(self, party: Party, share: Array) -> Steps[Array]:
        def compute(party: Party) -> Steps[Solution]:
            party.enter("totals")
            sums = yield from total(party.net, {"sum": share})
            return party.solution(
                (yield from announce(party.net, share.shape, lambda: sums["sum"]))
            )

        return (yield from self.joint(party, f"sum of shape {share.shape}", compute)).point.copy()

    def exchange(self, party: Party, payloads: Mapping[str, bytes]) -> Steps[dict[str, Array]]:
        yield from self.join(party)
        net = party.net
        number = self.completed + 1
        net.begin_call(Call(number, EXCHANGE))
        if number > self._level:
            receivers, senders = yield from _active(party)
        else:
            # These rounds may have been planned under the last attempt's schedule.
            receivers = [other for other in net.out_links if self._began_at[other] < number]
            senders = list(net.in_links)
            if lost := payloads.keys() - {net.names[other] for other in net.out_links}:
                _log.warning("Call %d cannot reach %s any more.", number, listed(sorted(lost)))
        came = yield from self._exchanges.play(net, number, payloads, receivers, senders)
        party.rounds = int(number >= self._level)
        yield from self._complete(party, tuple(net.names))
        return came

    def end(self, party: Party) -> Steps[None]:
        """It does not count, so that a party which is restarted just now can still end with it."""
        yield from self.join(party)
        net = party.net
        net.begin_call(Call(self.completed + 1, _END))
        yield from gather(net, True, min)
        if not (yield from decide(net, bool, lambda: True)):
            raise peer_fault(net.names[0], "did not end its program")

    def _complete(self, party: Party, parties: tuple[str, ...]) -> Steps[None]:
        party.earlier_rounds += party.rounds
        party.rounds = 0
        receivers, _ = yield from _active(party)
        self.parties = parties
        self.completed += 1
        # One that is ahead has played the coming round already.
        waiting = [other for other in receivers if self._began_at[other] <= self.completed]
        self.receivers = tuple([party.net.names[other] for other in waiting])


def _active(party: Party) -> Steps[tuple[list[int], list[int]]]:
    """The receivers and the senders of the coming round."""
    net = party.net
    index, row = divmod(party.earlier_rounds, WINDOW_ROUNDS)
    active = iter((yield from net.schedule.window(EXCHANGES, index))[row].tolist())
    receivers = [other for other in net.graph.receivers[net.me] if next(active)]
    return receivers, [other for other in net.graph.senders[net.me] if next(active)]
