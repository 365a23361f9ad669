"""Write the manual's reference from the code, between the markers in its pages: `make docs`."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import typer

import hushsum
from hushsum._cli.app import app
from hushsum_core import limits

_MARKED = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_ON_EVERY_COMMAND = ("--quiet", "--verbose")
_USUAL_LIMITS = ("PARTIES", "DIMENSION", "EXCHANGED", "ROUNDS", "COLUMNS", "LEVELS", "STEPS")
_FLAG_GROUPS = {
    "[reading options](data.md#files)": hushsum.ReadOptions,
    "[the policy](policy.md#the-site-file)": hushsum.Policy,
}


def commands() -> Iterator[str]:
    yield from ("| Command | Purpose | Flags |", "|---|---|---|")
    for name, command in _commands(typer.main.get_command(app)):
        flags = [flag for each in command.params for flag in each.opts if flag.startswith("--")]
        groups = []
        for link, kind in _FLAG_GROUPS.items():
            grouped = {"--" + field.name.replace("_", "-") for field in dataclasses.fields(kind)}
            if grouped & set(flags):
                flags = [flag for flag in flags if flag not in grouped]
                groups.append(link)
        own = [f"`{flag}`" for flag in flags if flag not in _ON_EVERY_COMMAND]
        yield f"| `{name}` | {command.short_help} | {', '.join([*own, *groups])} |"


def _commands(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _commands(command, f"{name} ")
        elif not command.hidden:
            yield prefix + name, command


def api() -> Iterator[str]:
    """The functions first, then the classes, then the errors."""
    things = [getattr(hushsum, name) for name in hushsum.__all__]
    classes = [thing for thing in things if inspect.isclass(thing)]
    for function in (thing for thing in things if thing not in classes):
        yield from (f"## `{_call(function)}`", "", inspect.cleandoc(function.__doc__), "")
    for kind in (kind for kind in classes if not issubclass(kind, Exception)):
        yield from (f"## `{kind.__name__}`", "", inspect.cleandoc(kind.__doc__ or ""), "")
        if not dataclasses.is_dataclass(kind) and (members := list(_members(kind))):
            yield from (*members, "")
    yield from ("## Errors", "")
    for error in (kind for kind in classes if issubclass(kind, Exception)):
        yield f"- `{error.__name__}`: {(error.__doc__ or '').splitlines()[0]}"


def _members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
            label = _call(member) if inspect.isfunction(member) else name
            yield f"- `{label}`: {' '.join((member.__doc__ or '').split())}"


def _call(function: Callable[..., object]) -> str:
    """As it is called, without types."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    awaited = "await " if inspect.iscoroutinefunction(function) else ""
    return f"{awaited}{function.__name__}{inspect.Signature(bare)}"


def limit_table() -> Iterator[str]:
    yield from ("| What | Limit |", "|---|---|")
    for what, name in re.findall(r"^# (.*)\n([A-Z_]+) =", inspect.getsource(limits), re.MULTILINE):
        if name.removeprefix("MAX_") in _USUAL_LIMITS:
            yield f"| {what} | {getattr(limits, name):,} |"


def generated(page: str) -> str:
    parts = {"commands": commands, "api": api, "limits": limit_table}
    return _MARKED.sub(lambda mark: mark[1] + "\n".join([*parts[mark[2]](), mark[3]]), page)


if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.md"):
        path.write_text(generated(path.read_text(encoding="utf-8")), encoding="utf-8")
