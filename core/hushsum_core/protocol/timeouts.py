"""Every interval that follows from the study's `timeout`, in seconds."""

from dataclasses import dataclass

# How long a party may be stuck before it asks whether its messages arrived.
PROBE_AFTER = 0.25
# A connected process that stays silent for this long is replaced by a newcomer with its key.
TAKEOVER_AFTER = 3.0


def tick_among(parties: int) -> float:
    """Between looks at a link that is in doubt. Longer with many parties, whose rounds are slow."""
    return max(0.05, parties / 200)


@dataclass(frozen=True)
class Timeouts:
    timeout: float
    parties: int

    @property
    def heartbeat(self) -> float:
        """Between signs of life. Slower with many parties, to spare the coordinator."""
        return min(max(0.25, self.parties / 100), 1.0, max(self.timeout / 8, 0.05))

    @property
    def tick(self) -> float:
        return min(tick_among(self.parties), PROBE_AFTER)

    @property
    def reconnect(self) -> float:
        """A connection that is silent for this long is dropped and dialled anew."""
        return min(max(self.timeout / 4, 1.0), 10.0)

    @property
    def patience(self) -> float:
        """`timeout`, plus the time to reconnect after a partition that was just shorter."""
        return self.timeout + min(2 + self.timeout / 10, 10.0)


class Deadline:
    """Time left for someone else, which stands still while this process itself is not running.

    Otherwise a machine that was suspended would wake up and declare everyone else dead.
    """

    _LONGEST_TICK = 2.0

    def __init__(self, allowed: float, now: float) -> None:
        self.allowed = allowed
        self._checked = now
        self.waited = 0.0

    def reset(self, now: float) -> None:
        self._checked = now
        self.waited = 0.0

    def expired(self, now: float) -> bool:
        self.waited += min(now - self._checked, self._LONGEST_TICK)
        self._checked = now
        return self.waited > self.allowed
