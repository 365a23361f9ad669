"""Whether one out-edge works, judged by the pings that it answers. The time is given."""

from hushsum_core.protocol.timeouts import PROBE_AFTER, tick_among

# A link that is busy with a long transfer answers late, and is given this long.
TRANSFER_SECONDS = 2.0


class Watch:
    """A link is `silent` once an answer is overdue, which a slow gradient can cause as well.

    It is `down` only if its receiver has meanwhile answered by another way.
    """

    def __init__(self, parties: int) -> None:
        self.silent = False
        self.down = False
        self.silence = 0.0
        self.answered_before = False
        # The least that was seen, and a guess until then.
        self.round_trip = PROBE_AFTER / 2
        self._tick = tick_among(parties)
        self._asked_at: float | None = None
        self._heard_around = False

    @property
    def waiting(self) -> bool:
        return self._asked_at is not None

    @property
    def dial_seconds(self) -> float:
        """Long enough to connect and prove the keys. It grows, in case the path has slowed."""
        return 2 * self._tick + 8 * self.round_trip + min(self.silence / 16, 2.0)

    def ask(self, now: float) -> None:
        if self._asked_at is None:
            self._asked_at = now

    def time(self, round_trip: float) -> None:
        if not self.answered_before or round_trip < self.round_trip:
            self.round_trip = max(round_trip, 0.0)
        self.answered_before = True

    def answered(self) -> None:
        self.silent = self.down = self._heard_around = False
        self.silence = 0.0
        self._asked_at = None

    def answered_around(self) -> None:
        """The verdict waits for the next `judge`, since the direct answer may be just behind."""
        self._heard_around = self.silent

    def judge(self, now: float, *, transferring: bool) -> None:
        if self._asked_at is not None:
            self.silence = now - self._asked_at
            self.silent = self.silence > 0.8 * self._tick + 2 * self.round_trip
            if self._heard_around and (self.silence > TRANSFER_SECONDS or not transferring):
                self.down = True
