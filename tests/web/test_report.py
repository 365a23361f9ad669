import csv
import json
import math
from xml.etree import ElementTree

import numpy as np
import pytest

from hushsum._results.labels import Labels
from hushsum._results.numbers import format_bytes, format_duration
from hushsum._web.charts import draw_convergence
from hushsum._web.forest import draw_forest
from hushsum._web.plots import draw_graph
from hushsum._web.report import render_report
from hushsum_core.methods.settings import Settings
from hushsum_core.models.design.layout import Layout
from hushsum_core.models.model import Model
from hushsum_core.network.graphs import named_graph
from support.commands import hushsum
from support.pages import HOSTILE_NAMES, record_of
from support.studies import pooled_fit, synthetic_tables


@pytest.fixture
def show(browser, tmp_path):
    """Open a record's report, and check what must hold for every report."""

    def open_report(record=None):
        path = tmp_path / "report.html"
        if record is not None:
            path.write_text(render_report(record), encoding="utf-8")
        browser.open(path.as_uri())
        assert browser.requests() == {path.as_uri()}
        assert browser.complaints() == []
        assert browser.texts("script, img, a, iframe") == []
        assert browser.spilling() == []

    return open_report


def test_a_fit_reports_the_pooled_answer_and_its_names_stay_text(browser, show, tmp_path):
    parties, columns = ("<b>north", "=south&amp;", "east {{ 7 }}"), HOSTILE_NAMES[:3]
    tables = synthetic_tables(parties)
    for seed, (party, table) in enumerate(tables.items()):
        table["c"] = np.random.default_rng(seed).normal(0, 1e6, len(table))
        named = table.rename(columns=dict(zip("abc", columns, strict=True)))
        named.to_csv(tmp_path / f"{party}.csv", index=False)
    files = [f"{party}.csv" for party in parties]
    done = hushsum("fit", *files, "--target", "y", "--out", ".", cwd=tmp_path)
    assert done.returncode == 0, done.stderr

    with (tmp_path / "coefficients.csv").open(newline="", encoding="utf-8-sig") as file:
        terms = {row["term"] for row in csv.DictReader(file)}
    assert terms == {"Intercept", columns[0], columns[1], "'=1+1"}

    show()
    rows = browser.each("tbody tr", "[...e.cells].map(cell => cell.textContent)")
    shown = {term: [float(cell) for cell in cells[:2]] for term, *cells in rows}
    pooled = pooled_fit(tables.values(), "y ~ a + b + c")
    np.testing.assert_allclose(
        [shown[term] for term in ("Intercept", *columns)],
        np.column_stack([pooled.params, pooled.bse]),
        rtol=1e-3,
    )
    assert browser.texts(".graph title") == list(parties)
    assert browser.facts("#settings")["Parties"] == ", ".join(parties)
    assert browser.texts("b") == []
    result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert browser.facts("#traffic .facts")["Messages"] == f"{result['traffic']['messages']:,}"
    assert browser.texts("#privacy p")[0] == result["privacy"]
    assert len(browser.texts("#convergence circle")) == len(result["history"])


def test_awkward_names_and_figures(browser, show):
    names = (*HOSTILE_NAMES, "right\N{RIGHT-TO-LEFT OVERRIDE}left")
    estimates = [-1.23456789e-120, 0.0, 5e20, 1.0, 2.0, -3.0, 1.0]
    errors = [1.2345e-120, 0.0, None, 1e-9, 30.0, 1.0, 1.0]
    show(
        record_of(
            names,
            coefficients=dict(zip(names, estimates, strict=True)),
            std_errors=dict(zip(names, errors, strict=True)),
            model=Model(formula="y ~ " + "+".join(names * 100)),
            status="completed",
            history=(),
            seconds={"totals": 0.0},
            absent=(names[0],),
            warnings=HOSTILE_NAMES,
        )
    )
    assert browser.texts("tbody th") == [*HOSTILE_NAMES, "right left"]
    assert HOSTILE_NAMES[0] in browser.texts(".findings text")
    assert browser.texts("#warnings li") == list(HOSTILE_NAMES)
    assert browser.texts("tbody tr:nth-child(3) td") == ["5e+20", *["n/a"] * 5]
    assert browser.texts(".badge") == ["Not tested for convergence"]
    assert "did not measure" in browser.texts("#convergence")[0]


def test_a_million_unknowns_among_a_thousand_parties(browser, show, tmp_path):
    parties = [f"party{i}" for i in range(1000)]
    show(record_of(parties, x=[0.25] * 10**6, model=Model(dimension=10**6), history=((0, 0.0),)))
    assert (tmp_path / "report.html").stat().st_size < 250_000
    assert browser.texts(".graph title") == parties
    assert "10,000 encrypted edges" in browser.texts("#graph figcaption")[0]
    assert "A sample of" in browser.texts("#graph figcaption")[0]
    assert "of 1,000,000" in browser.texts("#optimum .aside")[0]


def test_the_demo_of_two_parties_in_both_colour_schemes(browser, show):
    settings = Settings(method="paper", step=0.25, rounds=100, seed=0)
    show(record_of(("sensor0", "sensor1"), max_error=0.0, settings=settings))
    assert browser.texts("h1") == ["Sensor fusion in 2 unknowns"]
    assert browser.facts("#optimum") == {"x[0]": "0.5", "x[1]": "-2"}
    assert browser.texts("#optimum .aside")[0].endswith("optimum is 0.")
    expected = {"Link keys": "shared", "Seed": "0", "Step": "0.25", "Stop": "after 100 rounds"}
    assert browser.facts("#settings").items() >= expected.items()
    colours = {}
    for scheme in ("dark", "light"):
        browser.prefer(scheme)
        [colours[scheme]] = browser.each("body", "getComputedStyle(e).color.match(/\\d+/)[0]")
    assert int(colours["light"]) < 64 and int(colours["dark"]) > 192


def test_the_policy_would_stop_markup_that_got_through(browser, tmp_path):
    path = tmp_path / "tampered.html"
    extra = "<script>document.title = 'ran'</script><style>h1 { display: none }</style></main>"
    path.write_text(render_report(record_of()).replace("</main>", extra), encoding="utf-8")
    browser.open(path.as_uri())
    assert browser.driver.title != "ran"
    assert browser.each("h1", "getComputedStyle(e).display") == ["block"]
    assert len(browser.complaints()) == 2


def test_every_one_of_two_thousand_coefficients_is_listed():
    terms = {f"term{i}": i + 1.0 for i in range(2000)}
    report = render_report(record_of(coefficients=terms, std_errors=terms))
    assert report.count('<th scope="row">term') / 2 == 2000
    assert len(report) < 2_000_000


def marks(figure, tag):
    return ElementTree.fromstring(figure.svg()).findall(f"{{*}}{tag}")


def test_a_forest_plot_has_one_log_scale_with_reference_levels_and_labels():
    logs = {"Intercept": 3.0, "g[T.b]": math.log(0.5), "g[T.c]": math.log(2), "x": math.log(4)}
    layout = Layout(columns=("g", "x"), levels={"g": tuple("abc")}, names=tuple(logs))
    record = record_of(coefficients=logs, std_errors=dict.fromkeys(logs, 0.1), layout=layout)
    figure = draw_forest(record, Labels({"g": {"label": "Grade"}, "x": {"unit": "kg"}}))
    texts = {mark.text: float(mark.get("x")) for mark in marks(figure, "text")}
    assert {"Grade", "a", "reference", "x (kg)", "Odds ratio (log scale)"} <= texts.keys()
    one, half, two, four = (float(mark.get("cx")) for mark in marks(figure, "circle"))
    assert (one, half, two) == (texts["1"], texts["0.5"], texts["2"])
    np.testing.assert_allclose([one - half, two - one], four - two, atol=0.03)


def test_convergence_is_logarithmic_with_zero_at_the_bottom():
    figure = draw_convergence([(0, 1.0), (50, 1e-1), (150, 1e-3), (200, 0.0)])
    heights = {mark.text: mark.get("y") for mark in marks(figure, "text")}
    dots = [mark.get("cy") for mark in marks(figure, "circle")]
    assert dots == [heights[label] for label in ("1", "1e-1", "1e-3", "0")]


@pytest.mark.parametrize("error", [0.0, 5e-324, 1e-10, 1.0, 7.0])
@pytest.mark.parametrize("rounds", [0, 1, 9, 99_999, 200_000])
def test_a_single_point_lies_within_the_frame(rounds, error):
    figure = draw_convergence([(rounds, error)])
    (dot,) = marks(figure, "circle")
    assert 0 < float(dot.get("cx")) < 460 and 0 < float(dot.get("cy")) < 275
    assert 6 <= len(marks(figure, "text")) <= 17


def test_an_arrow_points_at_its_receiver_also_after_a_party_is_dropped():
    drawing = draw_graph(
        ["a", "gone", "b", "c"], named_graph("ring", 3).edges, b"\0\1\0", (0, 2, 3)
    )
    tail, tip = drawing.active.split("M")[1].split("Q")

    def nearest(text):
        point = [float(number) for number in text.split()[-1].split(",")]
        return min(drawing.nodes, key=lambda node: math.dist(point, (node.x, node.y))).name

    assert (nearest(tail), nearest(tip)) == ("b", "c")
    assert (drawing.active.count("Q"), drawing.idle.count("Q")) == (1, 2)


def test_units_round_up_into_the_next_one():
    sizes = {0: "0 B", 999: "999 B", 999_600: "1 MB", 1_234_567_890: "1.23 GB", 2e15: "2,000 TB"}
    times = {0: "<1 ms", 0.25: "250 ms", 0.9999: "1.0 s", 59.99: "1 min 0 s", 7380: "2 h 3 min"}
    assert {count: format_bytes(count) for count in sizes} == sizes
    assert {seconds: format_duration(seconds) for seconds in times} == times
