"""The project's own errors, each with one exit code, and help with their wording."""

import difflib
from collections.abc import Iterable, Sequence


class HushsumError(Exception):
    """A failure whose message names the cause and the next step.

    The message is for this party's owner and may quote its files. `public` is all that other
    parties and the coordinator are told, so it never holds a secret or a data value.
    """

    exit_code = 1
    status = "error"

    def __init__(self, message: str, *, public: str = "see that party's own log") -> None:
        super().__init__(message)
        self.public = public


class InputError(HushsumError):
    """A file, a flag, the study or the model cannot be used as given."""

    exit_code = 2
    status = "bad_input"


class NotAdmittedError(InputError):
    """The coordinator or the relay has another study or release, as it may during a change."""


class ConvergenceError(HushsumError):
    """The method diverged or did not reach the optimum."""

    exit_code = 3
    status = "not_converged"


class PartyError(HushsumError):
    """A party, the coordinator or the network failed."""

    exit_code = 4
    status = "party_failed"


# Hushsum's own failures, which starting again cannot mend. Any other code is a crash.
FINAL_EXIT_CODES = (InputError.exit_code, ConvergenceError.exit_code, PartyError.exit_code)


def error_for(exit_code: int, message: str) -> HushsumError:
    """Rebuild an error that crossed a process boundary as its exit code and text."""
    kinds = {InputError.exit_code: InputError, ConvergenceError.exit_code: ConvergenceError}
    return kinds.get(exit_code, PartyError)(message, public=message)


def error_with_status(status: str, message: str) -> HushsumError:
    """Rebuild an error from the `status` under which a result keeps it."""
    exit_codes = {kind.status: kind.exit_code for kind in (InputError, ConvergenceError)}
    return error_for(exit_codes.get(status, PartyError.exit_code), message)


def peer_fault(name: str, what: str) -> PartyError:
    """Blame an authenticated sender for breaking the protocol."""
    message = f"{name} {what}. Check that it runs an unmodified Hushsum of the same version."
    return PartyError(message, public=message)


def printable(text: str, limit: int = 1000) -> str:
    """Make another party's text safe to show: no control characters, bounded length."""
    return "".join(c if c.isprintable() else " " for c in text[:limit])


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the nearest choice, or else lists them."""
    choices = list(choices)
    near = difflib.get_close_matches(word.casefold(), choices, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Use one of: {listed(choices, 20)}."


def listed(names: Sequence[str], most: int = 10) -> str:
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
