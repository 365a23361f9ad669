"""The owner's own rules, which hold whatever the study or the coordinator says."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NoReturn

from hushsum_core.errors import InputError, did_you_mean
from hushsum_core.methods import METHODS
from hushsum_core.models.formula import name_key


@dataclass(frozen=True, kw_only=True)
class Policy:
    """What an agent's owner permits. Each field is the flag of the same name.

    `allow_columns=None` permits every column. A risky method, such as `paper`, must be listed.
    """

    min_parties: int = 3
    min_rows: int = 0
    allow_columns: Collection[str] | None = None
    allow_methods: Collection[str] = tuple(
        name for name in METHODS if not METHODS[name].needs_consent
    )

    def __post_init__(self) -> None:
        if isinstance(self.allow_columns, str) or isinstance(self.allow_methods, str):
            raise InputError("Give a policy's columns and methods as lists, not as one string.")
        for method in self.allow_methods:
            if method not in METHODS:
                raise InputError(f"Unknown method {method!r}. {did_you_mean(method, METHODS)}")


def check_method(policy: Policy, method: str) -> None:
    if method not in policy.allow_methods:
        advice = f"{METHODS[method].leaks} To consent, give --allow-methods {method}."
        _refuse(f"the {method} method", advice)


def check_parties(policy: Policy, count: int) -> None:
    if count < policy.min_parties:
        risk = " With two, each can work out the other's share of every total." * (count == 2)
        _refuse(
            f"a run of only {count} parties",
            f"It asks for {policy.min_parties}.{risk} To consent, give --min-parties {count}.",
        )


def check_data(policy: Policy, columns: Collection[str], rows: int) -> None:
    if policy.allow_columns is not None:
        allowed = {name_key(name) for name in policy.allow_columns}
        if others := [name for name in columns if name_key(name) not in allowed]:
            _refuse(
                "a column that the model uses",
                f"To permit {', '.join(map(repr, others))}, add it to --allow-columns.",
            )
    if rows < policy.min_rows:
        _refuse(
            "a run on so few of its rows",
            f"The model leaves {rows:,} complete rows, and --min-rows is {policy.min_rows:,}.",
        )


def _refuse(what: str, advice: str) -> NoReturn:
    raise InputError(f"Your policy refuses {what}. {advice}", public=f"its policy refuses {what}")
