"""How every command runs: groups of flags in, results on standard output, all else on stderr."""

import contextlib
import functools
import inspect
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import typer

from hushsum._cli import EXIT_INTERRUPTED
from hushsum._cli.installation import COMMANDS_WITHOUT_TABLES, lacking, require_table_libraries
from hushsum_core.errors import HushsumError, InputError, printable

if TYPE_CHECKING:
    from rich.status import Status

_PLAIN_LINE_SECONDS = 5.0


class Console(logging.Handler):
    def __init__(self, as_json: bool, quiet: bool, verbose: bool = False) -> None:
        super().__init__()
        self.as_json = as_json
        self.quiet = quiet
        self.verbose = verbose
        # A service's lines begin with the time.
        self.timed = False
        self._live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._spinner: Status | None = None
        self._hold_up = ""
        self._stage = ""
        self._said_at = 0.0
        self._printed = False

    def progress(self, stage: str, detail: str = "") -> None:
        """On a terminal, one line that changes. Elsewhere, a line when `stage` does, or rarely."""
        line = printable(f"{stage}: {detail}" if detail else stage)
        if self.quiet:
            return
        if self._live:
            self._spin(line)
        elif stage != self._stage or (
            detail and time.monotonic() > self._said_at + _PLAIN_LINE_SECONDS
        ):
            self._stage = stage
            self._said_at = time.monotonic()
            self.tell(line)

    def _spin(self, line: str) -> None:
        from rich.console import Console as RichConsole
        from rich.text import Text

        if self._spinner is None:
            self._spinner = RichConsole(stderr=True).status(Text(line))
            self._spinner.start()
        self._spinner.update(Text(line))

    def end_progress(self) -> None:
        if self._spinner is not None:
            self._spinner.stop()
            self._spinner = None

    def hold_up(self, reason: str) -> None:
        """Say why the run stands still whenever that changes, and say when it moves again."""
        if reason and reason != self._hold_up:
            self.warn(reason)
        elif self._hold_up and not reason:
            self.tell("The run has resumed.")
        self._hold_up = reason

    def note(self, text: str) -> None:
        """A remark beside the result, which --quiet leaves out."""
        if not self.quiet:
            self.tell(text)

    def warn(self, text: str) -> None:
        self.tell(f"Warning: {text}")

    def tell(self, text: str) -> None:
        self.end_progress()
        if self.timed:
            text = f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {text}"
        lines = (printable(line, len(line)) for line in text.split("\n"))
        # A closed log must not end a run.
        with contextlib.suppress(OSError):
            # In one write, so that the lines of ranks that share a log stay whole.
            print("\n".join(lines) + "\n", end="", file=sys.stderr, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        (self.warn if record.levelno >= logging.WARNING else self.tell)(record.getMessage())

    def result(self, text: str) -> None:
        self.end_progress()
        self._printed = True
        try:
            print(text, flush=True)
        except OSError as error:
            # Or Python would try again on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if not isinstance(error, BrokenPipeError):
                self.tell(text)
                raise InputError(
                    f"Cannot write to standard output: {error.strerror}. The result is above."
                ) from None

    def json_result(self, content: object) -> None:
        import msgspec

        self.result(json.dumps(msgspec.to_builtins(content)))

    def fail(self, status: str, message: str) -> None:
        self.tell(message if status == "interrupted" else f"Error: {message}")
        if self.as_json and not self._printed:
            self.result(json.dumps({"status": status, "error": message}))


@contextlib.contextmanager
def talking(verbose: bool, quiet: bool, as_json: bool = False) -> Iterator[Console]:
    """Wrap a command. An expected failure becomes plain words and its exit code."""
    console = Console(as_json, quiet, verbose)
    log = logging.getLogger("hushsum")
    log.addHandler(console)
    log.setLevel(logging.INFO if verbose else logging.WARNING)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if verbose and quiet:
            raise InputError("--verbose and --quiet contradict each other. Give one.")
        try:
            yield console
        except ModuleNotFoundError as error:
            raise lacking([str(error.name).partition(".")[0]]) from None
    except HushsumError as error:
        console.fail(error.status, str(error))
        raise typer.Exit(error.exit_code) from None
    except KeyboardInterrupt:
        console.fail("interrupted", "Interrupted.")
        raise typer.Exit(EXIT_INTERRUPTED) from None
    finally:
        console.end_progress()
        log.removeHandler(console)


@dataclass(frozen=True)
class FlagGroup:
    """A mark for an `Annotated` parameter: its flags are those of `build`, and its value too."""

    build: Callable[..., object]


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Give Typer each group's flags. The group of the parameter `console` wraps the whole run."""
    flags: dict[str, inspect.Parameter] = {}
    groups: dict[str, Callable[..., Any]] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        mark = getattr(parameter.annotation, "__metadata__", [None])[0]
        if isinstance(mark, FlagGroup):
            groups[name] = mark.build
        else:
            flags[name] = parameter
    for group in groups.values():
        flags |= inspect.signature(group).parameters

    @functools.wraps(function)
    def run(**given: Any) -> None:
        def build(group: Callable[..., Any]) -> Any:
            return group(**{flag: given.pop(flag) for flag in inspect.signature(group).parameters})

        with talking(*build(groups["console"])) as console:
            if function.__name__ not in COMMANDS_WITHOUT_TABLES:
                require_table_libraries()
            built = {name: build(group) for name, group in groups.items() if name != "console"}
            function(console=console, **built, **given)

    by_keyword = [flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in flags.values()]
    run.__dict__["__signature__"] = inspect.Signature(by_keyword)
    run.__annotations__ = {name: flag.annotation for name, flag in flags.items()}
    return run
