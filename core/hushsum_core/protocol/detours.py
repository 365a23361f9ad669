"""The links that have gone another way during a run, as one process has heard of them."""

import logging
from collections.abc import Iterable

from hushsum_core.limits import MAX_DETOURS
from hushsum_core.protocol.control import Detour

_log = logging.getLogger("hushsum")


class DetourLog:
    """The latest word on each link. It ignores names that the study does not have.

    It logs each change of the links from `sender`, or of all links.
    """

    def __init__(self, names: tuple[str, ...], sender: str | None = None) -> None:
        self._sender = sender
        self._names = names
        self._links: dict[tuple[str, str], Detour] = {}

    @property
    def all(self) -> tuple[Detour, ...]:
        return tuple(self._links.values())

    def note(self, detours: Iterable[Detour]) -> None:
        for detour in detours:
            known = self._links.get(detour.link)
            room = known is not None or len(self._links) < MAX_DETOURS
            if detour != known and room and detour.is_among(self._names):
                self._links[detour.link] = detour
                if self._sender not in (None, detour.sender):
                    continue
                if known is None and not detour.down:
                    _log.warning(
                        "The link from %s to %s was down, and went through %s.",
                        *detour.link,
                        detour.way,
                    )
                else:
                    _log.warning("%s", detour.news)

    def forget_outages(self) -> None:
        """A new attempt judges its links afresh."""
        for link, detour in self._links.items():
            self._links[link] = Detour(*link, detour.carriers, down=False)
