"""Settings that a service reads again when their files change."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from hushsum_core.errors import InputError
from hushsum_core.files import file_stamp

T = TypeVar("T")

_log = logging.getLogger("hushsum")


class Watched(Generic[T]):
    """`value` is the last that `load` gave. It is `outdated` while the files cannot be used.

    `named_by` gives any further files that a value was read from.
    """

    def __init__(
        self,
        load: Callable[[], T],
        paths: Sequence[Path] = (),
        named_by: Callable[[T], Sequence[Path]] = lambda value: (),
    ) -> None:
        self._load = load
        self._paths = paths
        self._named_by = named_by
        self._stamps = {path: file_stamp(path) for path in paths}
        self.value = load()
        self.outdated = False
        self.on_change: Callable[[T], None] = lambda value: None

    def refresh(self, check: Callable[[T], object] = lambda value: None) -> bool:
        """True if there is a new value. `check` may refuse it with an `InputError`."""
        stamps = {path: file_stamp(path) for path in (*self._paths, *self._named_by(self.value))}
        if stamps == self._stamps:
            return False
        self._stamps = stamps
        try:
            check(value := self._load())
        except InputError as error:
            self.outdated = True
            _log.warning("A file has changed, but its last good version still holds. %s", error)
            return False
        self.outdated = False
        if value == self.value:
            return False
        self.value = value
        self.on_change(value)
        return True
