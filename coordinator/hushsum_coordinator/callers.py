"""Who is connected to a standing study's coordinator. No sockets and no clock."""

import logging
from collections.abc import Callable

from hushsum_coordinator.coordinator import Coordinator
from hushsum_coordinator.liveness import Connection
from hushsum_coordinator.pending import Caller
from hushsum_core import limits
from hushsum_core.errors import PartyError, listed, printable
from hushsum_core.protocol import control, standing
from hushsum_core.protocol.timeouts import TAKEOVER_AFTER, Deadline
from hushsum_core.study import Study

_log = logging.getLogger("hushsum")


class Callers:
    """`sites` are by name, since places shift when members change. `roster` only vets and counts.

    `on_leave` hears of each caller that has gone.
    """

    def __init__(self, study: Study, now: float, on_leave: Callable[[Caller], None]) -> None:
        self.roster = Coordinator(study, now)
        self.sites: dict[str, Caller] = {}
        self.by_connection: dict[Connection, Caller] = {}
        self._on_leave = on_leave

    @property
    def health(self) -> tuple[standing.Health, ...]:
        return tuple(map(self._health_of, self.roster.study.names))

    def _health_of(self, name: str) -> standing.Health:
        if (site := self.sites.get(name)) is None:
            return standing.Health(name)
        differences = printable(listed(self.roster.study.differences(site.join.study), 4), 300)
        return standing.Health(name, True, site.trouble, len(site.waiting), differences)

    def admit(self, place: int, connection: Connection, join: control.Join, now: float) -> bool:
        study = self.roster.study
        member = study.callers[place]
        is_party = place < len(study.parties)
        if not (join.only_checking or join.role == "analyst" or (join.role and is_party)):
            connection.send(control.End(PartyError.exit_code, "The coordinator has no such run."))
            return False
        if not self.roster.has_business(place, connection, join):
            return False
        caller = Caller(member, connection, join, Deadline(study.timeouts.reconnect, now))
        open_now = sum(each.member.key == member.key for each in self.by_connection.values())
        if join.role == "site":
            if (old := self.sites.get(member.name)) is not None:
                if old.join.process != join.process and old.silence.waited <= TAKEOVER_AFTER:
                    connection.send(control.AlreadyConnected())
                    return False
                self._hang_up(old)
            _log.info("%s is up.", member.name)
            self.sites[member.name] = caller
            self.roster.parties[place].note = ""
        elif open_now >= limits.MAX_ANALYST_CONNECTIONS:
            reason = "This key has too many requests open. Wait for one of them, and ask again."
            connection.send(control.End(PartyError.exit_code, reason))
            return False
        self.by_connection[connection] = caller
        return True

    def leave(self, connection: Connection) -> None:
        if (caller := self.by_connection.pop(connection, None)) is not None:
            if caller.join.role == "site":
                del self.sites[caller.member.name]
            self._on_leave(caller)

    def _hang_up(self, caller: Caller) -> None:
        caller.connection.close()
        self.leave(caller.connection)

    def drop_the_silent(self, now: float) -> None:
        for caller in [each for each in self.by_connection.values() if each.silence.expired(now)]:
            self._hang_up(caller)

    def adopt(self, study: Study, now: float) -> None:
        """Send away whoever the changed study would not have admitted."""
        refused = self.roster.refused
        self.roster = Coordinator(study, now)
        self.roster.refused = refused
        for caller in list(self.by_connection.values()):
            eligible = study.parties if caller.join.role == "site" else study.callers
            known = (caller.member.name, caller.member.key) in [(m.name, m.key) for m in eligible]
            if not known or self.roster.objections(caller.join):
                # It hears why when it calls again.
                self._hang_up(caller)
