"""Names that are known at once, for objects that are imported on first use.

The command lists methods and families in its help, and must not load NumPy to do so.
"""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import TypeVar, cast

T = TypeVar("T")


class Registry(Mapping[str, T]):
    """A mapping from each name to the `attribute` of its module in `modules`."""

    def __init__(self, attribute: str, **modules: str) -> None:
        self._attribute = attribute
        self.modules = modules

    def __getitem__(self, name: str) -> T:
        return cast(T, getattr(import_module(self.modules[name]), self._attribute))

    def __contains__(self, name: object) -> bool:
        return name in self.modules

    def __iter__(self) -> Iterator[str]:
        return iter(self.modules)

    def __len__(self) -> int:
        return len(self.modules)
