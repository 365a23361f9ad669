"""Telling an owner that a request waits, with the command of their site file."""

import logging
import os
import subprocess
import threading
from collections.abc import Sequence
from pathlib import Path

from hushsum_agent.owner.approvals import Approval
from hushsum_core.errors import printable

_PATIENCE_SECONDS = 60

_log = logging.getLogger("hushsum")


def announce(approval: Approval, state: Path, command: Sequence[str]) -> None:
    """The analyst's title is only ever input and environment, and never a word of the command."""
    title = printable(approval.title or "a single model")
    message = (
        f"Request {approval.id} of {approval.asked_by} waits for you: {title}. Read it with "
        f"`hushsum requests --state {state}`."
    )
    _log.warning("%s", message)
    if command:
        facts = {
            "HUSHSUM_REQUEST": approval.id,
            "HUSHSUM_ANALYST": approval.asked_by,
            "HUSHSUM_TITLE": title,
        }
        threading.Thread(target=_run, args=(command, message, facts), daemon=True).start()


def _run(command: Sequence[str], message: str, facts: dict[str, str]) -> None:
    try:
        subprocess.run(
            command,
            input=f"{message}\n".encode(),
            env=os.environ | facts,
            stdout=subprocess.DEVNULL,
            timeout=_PATIENCE_SECONDS,
            check=True,
        )
    except subprocess.CalledProcessError as error:
        problem = f"it exited with {error.returncode}"
    except subprocess.TimeoutExpired:
        problem = f"it took more than {_PATIENCE_SECONDS} s"
    except (OSError, ValueError) as error:
        problem = getattr(error, "strerror", None) or "it cannot be started"
    else:
        return
    # Its arguments may hold a token.
    _log.warning("The `notify` command %s failed: %s. Mend the site file.", command[0], problem)
