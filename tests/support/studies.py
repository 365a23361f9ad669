"""A study laid out by hand: keys, synthetic tables, the study file and its processes."""

import random
import socket
import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
import tomli_w

from hushsum_core.study.members import format_public_key
from hushsum_keydist.identity import Identity
from support.commands import HUSHSUM, Background

NAMES = ("north", "south", "east")
FORMULA = "y ~ a + b"
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def free_address():
    """A port from the system. On Linux it is on a loopback address of its own, where no other
    test's connection can take it before it is bound again."""
    octets = (random.SystemRandom().randrange(1, 255) for _ in range(3))
    host = "127.{}.{}.{}".format(*octets) if sys.platform == "linux" else "127.0.0.1"
    with socket.create_server((host, 0)) as probe:
        return f"{host}:{probe.getsockname()[1]}"


def synthetic_tables(names=NAMES, family="gaussian", rows=60, seed=0):
    rng, tables = np.random.default_rng(seed), {}
    for shift, name in enumerate(names):
        a, b = rng.normal(shift / 2, 1, rows), rng.normal(50, 10, rows)
        eta = 0.3 + 0.6 * a - 0.03 * (b - 50)
        y = {
            "gaussian": rng.normal(eta),
            "binomial": rng.binomial(1, 1 / (1 + np.exp(-eta))),
            "poisson": rng.poisson(np.exp(eta)),
        }[family]
        tables[name] = pd.DataFrame({"y": y, "a": a, "b": b})
    return tables


def pooled_fit(tables, formula=FORMULA, family="gaussian", **options):
    pooled = pd.concat(list(tables), ignore_index=True)
    return smf.glm(formula, pooled, family=FAMILIES[family], **options).fit(tol=1e-13)


class HandStudy:
    """Use it as a context manager, which ends the processes that it started.

    `addresses` is by party name and "coordinator". `run` is the [run] table. With a `relay`
    URL, only those in `addresses` have an address.
    """

    def __init__(
        self,
        folder,
        names=NAMES,
        family="gaussian",
        addresses=None,
        model=None,
        version=1,
        relay=None,
        **run,
    ):
        self.folder, self.names, self.family = folder, names, family
        self.path, self._started = folder / "study.toml", []
        self.tables = synthetic_tables(names, family)
        entries = {}
        for name in ("coordinator", *names):
            identity = Identity()
            identity.save(self.key(name))
            address = (addresses or {}).get(name) or (None if relay else free_address())
            entries[name] = {"address": address} if address else {}
            entries[name]["key"] = format_public_key(identity.public)
        for name, table in self.tables.items():
            table.to_csv(self.data(name), index=False)
        self.addresses = {name: entry.get("address") for name, entry in entries.items()}
        self.contents = {
            "version": 2 if relay else version,
            **({"relay": {"address": relay}} if relay else {}),
            "model": model or {"formula": FORMULA, "family": family},
            "run": run,
            "coordinator": entries.pop("coordinator"),
            "parties": entries,
        }
        self.path.write_text(tomli_w.dumps(self.contents), encoding="utf-8")

    def key(self, name):
        return self.folder / f"{name}.key"

    def data(self, name):
        return self.folder / f"{name}.csv"

    def start(self, command, **options):
        self._started.append(Background(command, **({"cwd": self.folder} | options)))
        return self._started[-1]

    def coordinator(self, *flags, prefix=(), study=None):
        role = ["coordinator", study or self.path, "--key", self.key("coordinator")]
        return self.start([*prefix, *HUSHSUM, *role, *flags])

    def relay(self, *flags, prefix=()):
        """Returns once it listens."""
        relay = self.start([*prefix, *HUSHSUM, "relay", self.path, *flags])
        relay.wait_for("Relaying")
        return relay

    def agent(self, name, *flags, prefix=(), study=None):
        role = ["agent", study or self.path, "--key", self.key(name), "--data", self.data(name)]
        return self.start([*prefix, *HUSHSUM, *role, "--json", *flags])

    def assert_pooled(self, result, names=None):
        """`result` is the object of --json or result.json."""
        tables = [self.tables[name] for name in names or self.names]
        expected = pooled_fit(tables, family=self.family)
        assert list(result["coefficients"]) == list(expected.params.index)
        np.testing.assert_allclose(list(result["coefficients"].values()), expected.params, 1e-8)
        np.testing.assert_allclose(list(result["std_errors"].values()), expected.bse, 1e-7)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for started in self._started:
            started.end()
