"""Whether a standing site could run a request. Others hear only the kind of what is amiss."""

import logging
import os
import shutil
from collections.abc import Callable

from hushsum_agent.owner.ledger import Ledger
from hushsum_agent.owner.policy import Policy, check_study
from hushsum_core.errors import InputError
from hushsum_core.protocol.standing import Trouble
from hushsum_core.study import Study

_LEAST_FREE_BYTES = 2**20

_log = logging.getLogger("hushsum")


def find_trouble(study: Study, policy: Policy, ledger: Ledger, known: Trouble) -> Trouble:
    """All but that of the table. The owner is told more of one that is not `known` yet."""
    checks: dict[Trouble, Callable[[], object]] = {
        "disk": lambda: _check_disk(ledger),
        "ledger": ledger.all_entries,
        "policy": lambda: check_study(policy, study),
    }
    for trouble, check in checks.items():
        try:
            check()
        except InputError as error:
            if trouble != known:
                _log.warning("This site is not ready. %s", error)
            return trouble
    return ""


def _check_disk(ledger: Ledger) -> None:
    try:
        files = [ledger.path] if ledger.path.exists() else []
        writable = all(os.access(path, os.W_OK) for path in (ledger.folder, *files))
        free = shutil.disk_usage(ledger.folder).free
    except OSError:
        writable = False
    if not writable:
        raise InputError(f"The ledger in {ledger.folder} cannot be written. Mend that.")
    if free < _LEAST_FREE_BYTES:
        raise InputError(f"The disk of {ledger.folder} is full. Make room.")
