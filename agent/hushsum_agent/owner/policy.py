"""The owner's own rules, which hold whatever the study or the coordinator says."""

import csv
import io
import logging
import re
import shlex
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NoReturn

from hushsum_core.errors import InputError, did_you_mean, listed, printable
from hushsum_core.limits import MAX_MIN_COUNT
from hushsum_core.methods import METHODS
from hushsum_core.methods.settings import Settings
from hushsum_core.models.formula import name_key
from hushsum_core.study import FINGERPRINT_DIGITS, Study

MIN_COUNT = 3
HOW_TO_ENFORCE = f"An agent refuses this with --min-count {MIN_COUNT}, or in a study of version 2."
RISKS = {
    "seed": "lets every party compute the others' private weights",
    "link_keys": "lets a party that also wiretaps read every link",
    "drop_absent": "lets a run go on without a party, which can reveal that party's totals",
}

_log = logging.getLogger("hushsum")


class Refusal(InputError):
    """A refusal by the policy or a guard. Its `public` text helps the others to revise."""


@dataclass(frozen=True, kw_only=True)
class Policy:
    """What an agent's owner permits. Each field is the site file's key of the same name.

    `allow_columns=None` permits every column, and `allow_analysts=None` serves everyone. A risky
    method or setting must be listed. With a `min_count` the guards refuse. Without one they refuse
    in a study of version 2 or 3, and otherwise warn. In version 3, only the plain single requests
    of `trust_analysts` run without approval.
    """

    min_parties: int = 3
    min_rows: int = 0
    min_count: int | None = None
    allow_columns: Collection[str] | None = None
    allow_methods: Collection[str] = tuple(
        name for name in METHODS if not METHODS[name].needs_consent
    )
    allow_settings: Collection[str] = ()
    fingerprint: str | None = None
    allow_analysts: Collection[str] | None = None
    require_approval: bool = False
    daily_runs: int = 1000
    trust_analysts: Collection[str] = ()

    def __post_init__(self) -> None:
        lists = (self.allow_columns, self.allow_methods, self.allow_settings, self.allow_analysts)
        if any(isinstance(allowed, str) for allowed in (*lists, self.trust_analysts)):
            raise InputError("Give what a policy allows as lists, not as one string.")
        for what, names, known in (
            ("method", self.allow_methods, METHODS),
            ("risky setting", self.allow_settings, RISKS),
        ):
            if unknown := [name for name in names if name not in known]:
                raise InputError(
                    f"Unknown {what} {unknown[0]!r}. {did_you_mean(unknown[0], known)}"
                )
        if self.min_count is not None and not 1 <= self.min_count <= MAX_MIN_COUNT:
            raise InputError(f"--min-count is {self.min_count}. Give 1 to {MAX_MIN_COUNT:,}.")
        if self.daily_runs < 0:
            raise InputError(f"--daily-runs is {self.daily_runs}. Give 0 or more.")
        digits = f"[0-9a-fA-F]{{{FINGERPRINT_DIGITS},64}}"
        if self.fingerprint is not None and not re.fullmatch(digits, self.fingerprint):
            raise InputError(
                f"The fingerprint to pin must be {FINGERPRINT_DIGITS} to 64 hexadecimal digits. "
                "Copy it from `hushsum check`."
            )


def policy_in(study: Study, policy: Policy) -> Policy:
    """The policy as it takes effect in this study."""
    enforced = study.version > 1 and policy.min_count is None
    return replace(policy, min_count=MIN_COUNT) if enforced else policy


def risky_settings(run: Settings) -> dict[str, str]:
    """What each setting risks. Shared keys that come with the method fall under its consent."""
    shared = not run.pairwise_keys and METHODS[run.method].link_keys != "shared"
    used = {"seed": run.seed is not None, "link_keys": shared, "drop_absent": run.drop_absent}
    return {name: risk for name, risk in RISKS.items() if used[name]}


def check_study(policy: Policy, study: Study) -> None:
    """All that can be judged before the data is opened, but for its columns."""
    if not study.full_fingerprint.startswith((policy.fingerprint or "").lower()):
        refuse(
            "any study but the one that it has pinned",
            f"This one's fingerprint is {study.fingerprint}, not {policy.fingerprint}. Find out "
            "what was changed, and pin the new one if you agree.",
        )
    check_method(policy, study.run.method)
    check_parties(policy, len(study.parties))
    risks = risky_settings(study.run)
    if unasked := [name for name in risks if name not in policy.allow_settings]:
        explained = "; ".join(f"`{name}` {risks[name]}" for name in unasked)
        consent = how_to_allow("settings", policy.allow_settings, unasked)
        advice = f"In this study, {explained}. To consent, {consent}"
        if policy.min_count is not None:
            refuse(f"the study's {' and '.join(unasked)}", advice)
        _log.warning("%s %s", advice, HOW_TO_ENFORCE)


def check_method(policy: Policy, method: str) -> None:
    if method not in policy.allow_methods:
        consent = how_to_allow("methods", policy.allow_methods, [method])
        refuse(f"the {method} method", f"{METHODS[method].leaks} To consent, {consent}")


def how_to_allow(what: str, allowed: Collection[str], wanted: Collection[str]) -> str:
    """The flag replaces the whole list, so the advice must repeat what is allowed already."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow([*allowed, *wanted])
    names = line.getvalue()
    flag = f"--allow-{what} {shlex.quote(printable(names, len(names)))}"
    return f"give {flag}, or add to `allow_{what}` in the site file."


def check_parties(policy: Policy, count: int) -> None:
    if count < policy.min_parties:
        risk = (
            " With two, each can work out the other's share of every total." if count == 2 else ""
        )
        refuse(
            f"a run of only {count} parties",
            f"It asks for {policy.min_parties}.{risk} To consent, give --min-parties {count}.",
        )


def check_columns(policy: Policy, columns: Collection[str]) -> None:
    if policy.allow_columns is not None:
        allowed = {name_key(name) for name in policy.allow_columns}
        if others := [name for name in columns if name_key(name) not in allowed]:
            refuse(
                "a column that the model uses",
                f"To permit {listed([*map(repr, others)])}, "
                + how_to_allow("columns", policy.allow_columns, others),
            )


def check_rows(policy: Policy, rows: int) -> None:
    if rows < policy.min_rows:
        refuse(
            "a run on so few of its rows",
            f"The model leaves {rows:,} complete rows, and --min-rows is {policy.min_rows:,}.",
        )


def refuse(what: str, advice: str) -> NoReturn:
    raise Refusal(f"Your policy refuses {what}. {advice}", public=f"its policy refuses {what}")
