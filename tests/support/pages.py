"""Made-up records and metrics for the pages, and a plain client for the live one."""

import http.client
import re
from urllib.parse import urlsplit

from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families

from hushsum._results.record import Record, Traffic
from hushsum_coordinator.metrics import Metrics, PartyMetrics
from hushsum_core.methods import METHODS
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.network.graphs import named_graph
from support.commands import PATIENCE

HOSTILE_NAMES = (
    "<img src=x onerror=alert(1)>",
    "\"'><script>alert(1)<script>",
    "=1+1",
    "@SUM(A1) {{ 7 }} &amp; \\",
    "W" * 200,
    "北京大学第一医院 Zürich",
)


def record_of(parties=("north", "south", "east"), graph="exponential", **changes):
    """A custom objective's record, unless `coefficients` are given."""
    edges = named_graph(graph, len(parties)).edges
    record = Record(
        status="converged",
        method="tracking",
        rounds=100,
        rounds_per_s=400.0,
        step=0.25,
        totals=5,
        total_rounds=30,
        seconds={"preparing": 0.05, "totals": 0.05, "exchanging": 0.2},
        traffic=Traffic(tuple(parties), 1234, 56_700, 8, 9),
        parties=tuple(parties),
        absent=(),
        privacy=METHODS["tracking"].leaks,
        warnings=(),
        model=Model(dimension=2),
        settings=Settings(graph=graph),
        edges=tuple((parties[a], parties[b]) for a, b in edges),
        history=((0, 1.0), (50, 1e-6), (100, 1e-12)),
        x=[0.5, -2.0],
    )
    if "coefficients" in changes:
        fit = {"n_rows": 500, "rows_left_out": 0, "deviance": 12.5, "df_residual": 490.0}
        record = replace(record, x=None, model=Model(target="y", family="binomial"), **fit)
    return replace(record, **changes)


def party_of(name, **changes):
    return replace(PartyMetrics(name, "exchanging", "", None, 120, 300, 40_000, 2, 1), **changes)


def metrics_of(names=("north", "south", "east"), **changes):
    """Running, with every edge but the first active."""
    edges = named_graph("exponential", len(names)).edges
    metrics = Metrics(
        version=1,
        seconds=4.0,
        state="running",
        reason="",
        method="tracking",
        attempt=1,
        round=120,
        rounds_per_s=30.0,
        relative_error=2e-5,
        members=tuple(range(len(names))),
        edges=edges,
        active=b"\0" + b"\1" * (len(edges) - 1),
        refused=7,
        parties=tuple(map(party_of, names)),
    )
    return replace(metrics, **changes)


def page_url(started):
    started.wait_for("Live page: ")
    return re.search(r"Live page: (\S+)", started.stderr)[1]


def fetch(url, method="GET", **options):
    """The status and the body."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=PATIENCE)
    try:
        connection.request(method, parts.path, **options)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def scrape(url):
    """Each sample by its name, or by its name and label."""
    families = text_string_to_metric_families(fetch(url + "metrics")[1])
    return {
        (sample.name, *sample.labels.values()) if sample.labels else sample.name: sample.value
        for family in families
        for sample in family.samples
    }
