"""Who has asked for what: requests.jsonl, format version 1, with a line for each new state."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from hushsum_coordinator.pending import Pending
from hushsum_core.files import append_line
from hushsum_core.study.request import read_request

LOG_FILE = "requests.jsonl"
LOG_VERSION = 1

_log = logging.getLogger("hushsum")


class RequestLog:
    """Without a `folder`, requests are only shown. Trouble with the disk costs lines, no more."""

    def __init__(self, folder: Path | None, show: Callable[[str], None]) -> None:
        self._folder = folder
        self._show = show

    def add(self, pending: Pending) -> None:
        listing = pending.listing
        is_new = listing.state == "queued"
        news = f"asks for {listing.model}" if is_new else listing.state
        self._show(f"Request {listing.id} of {listing.asked_by}: {news}")
        if self._folder is None:
            return
        line: dict[str, object] = {
            "version": LOG_VERSION,
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "id": listing.id,
            "run": pending.study.request.hex(),
            "asked_by": listing.asked_by,
            "sites": pending.study.names,
            "state": listing.state,
        }
        if is_new:
            line["plan"] = read_request(pending.ask.body).plan.plain()
        try:
            append_line(self._folder / LOG_FILE, msgspec.json.encode(line))
        except OSError as error:
            _log.warning("Cannot write to %s: %s.", self._folder / LOG_FILE, error.strerror)
