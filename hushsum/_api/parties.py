"""The parties that a caller passes: their names, their tables and their functions."""

import pickle
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from hushsum_agent.data.options import ReadOptions
from hushsum_agent.owner.site_file import SiteTable, load_site
from hushsum_core.errors import InputError, did_you_mean, printable
from hushsum_core.limits import MAX_NAME_CHARS

if TYPE_CHECKING:
    from hushsum_agent.data.tables import Source

T = TypeVar("T")
Data: TypeAlias = "Source"

Reading: TypeAlias = ReadOptions | Mapping[str, ReadOptions] | None


def name_parties(parties: Sequence[T] | Mapping[str, T]) -> dict[str, T]:
    """A file gives its party its name, unless the caller gave names."""
    if isinstance(parties, Mapping):
        return {unicodedata.normalize("NFC", str(name)): source for name, source in parties.items()}
    if (
        isinstance(parties, str | PathLike)
        or hasattr(type(parties), "columns")
        or callable(parties)
    ):
        raise InputError("Give a list or a dict with one entry for each party.")
    sources = list(parties)
    paths = {i: Path(item) for i, item in enumerate(sources) if isinstance(item, str | PathLike)}
    for path, count in Counter(path.resolve() for path in paths.values()).items():
        if count > 1:
            raise InputError(f"{path} is given twice, so its rows would count twice. Drop one.")
    # The shortest form that tells the files apart.
    for form in (lambda path: path.stem, lambda path: path.name, fspath):
        names = [
            printable(form(paths[i])[-MAX_NAME_CHARS:]) if i in paths else f"party{i}"
            for i in range(len(sources))
        ]
        if len(set(names)) == len(names) and all(name.strip() for name in names):
            return dict(zip(names, sources, strict=True))
    return {f"party{i}": source for i, source in enumerate(sources)}


def reading_by_party(read: Reading, parties: Collection[str]) -> dict[str, ReadOptions]:
    if not isinstance(read, Mapping):
        return dict.fromkeys(parties, read or ReadOptions())
    for name, options in read.items():
        if name not in parties:
            raise InputError(
                f"`read` names {name!r}, which is no party. {did_you_mean(str(name), parties)}"
            )
        if not isinstance(options, ReadOptions):
            raise InputError(f"Give `read` a hushsum.ReadOptions for {name!r}.")
    return {name: read.get(name, ReadOptions()) for name in parties}


def local_table(name: str, source: Any, read: ReadOptions) -> "tuple[Data, SiteTable]":
    """A party's table and how to read it. Of a site file, a local run uses only the [data]."""
    is_site_file = isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"
    data = load_site(Path(source) if is_site_file else None, read, {}).data
    if is_site_file and data.path is None:
        raise InputError(f"{source} names no table. Give its `path` under [data].")
    if isinstance(source, str | PathLike):
        return Path(data.path or source), data
    if hasattr(source, "iloc"):
        return source, data
    from hushsum_agent.data.tables.typed import as_arrow

    return as_arrow(source, name), data


class PickledFunction:
    """A caller's function on its way to the caller's own child process.

    cloudpickle carries what plain pickle cannot: closures, and functions from a notebook.
    """

    def __init__(self, function: Callable[[Any], Any], party: str, what: str = "objective") -> None:
        import cloudpickle

        try:
            self._packed = cloudpickle.dumps(function)
        except (pickle.PicklingError, TypeError, ValueError) as error:
            raise InputError(
                f"The {what} of {party} cannot be sent to its process: {error}. Open files "
                "and connections inside the function, not around it."
            ) from None
        self._function: Callable[[Any], Any] | None = None

    def __call__(self, argument: Any) -> Any:
        if self._function is None:
            self._function = pickle.loads(self._packed)
            self._packed = b""
        return self._function(argument)
