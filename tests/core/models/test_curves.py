"""Survival curves are Kaplan and Meier's, or within their stated bound, at whichever times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

from hushsum import InputError, Policy
from hushsum_core.models.describe import curves as curves_module
from support.hospitals import hospitals
from support.in_memory import GUARDED, Run
from support.public_data import DATA, needs_public_data
from support.r import ask_r, pooled

UNGUARDED = Policy(min_count=1)


def curves(tables, formula, times=(), policy=GUARDED, **model):
    return Run(tables, formula, policy, times=tuple(times), **model).ends[0].estimates


def kaplan_meier(time, event, at):
    fit = SurvfuncRight(time, event)
    return np.append(1, fit.surv_prob)[np.searchsorted(fit.surv_times, at, "right")]


def trial(seed, rows, digits=0):
    """Nearly all censoring falls around one year."""
    rng = np.random.default_rng(seed)
    death, end = rng.exponential(650, rows).round(digits), rng.uniform(341, 380, rows).round(digits)
    table = pd.DataFrame({"t": np.minimum(death, end), "e": (death <= end) * 1})
    return [table[0::3], table[1::3], table[2::3]]


def test_where_the_guards_allow_it_all_is_survfit_and_survdiff(tmp_path):
    studies = [hospitals(0), hospitals(1)]
    cases = {
        "Surv(time, died) ~ g, d": ("Surv(time, died) ~ g", None),
        "Surv(entry, time, died) ~ g, d": ("Surv(entry, time, died) ~ g", None),
        "Surv(time, died) ~ g, d, weights = copies": ("Surv(time, died) ~ g", "copies"),
        "Surv(time, died) ~ g, d, weights = w, robust = TRUE": ("Surv(time, died) ~ g", "w"),
    }
    code = f"""
        fits <- list({", ".join(f"survival::survfit({call})" for call in cases)})
        model <- Surv(time, died) ~ g + strata(site)
        list(fits = lapply(fits, function(m) list(
                 steps = with(summary(m, times = c(1, 2.5, 7, 11)), cbind(surv, lower, upper)),
                 counts = with(summary(m, times = c(1, 2.5, 7, 11)), cbind(n.risk, n.event)),
                 medians = unname(do.call(cbind, quantile(m, 0.5))))),
             plain = survdiff(model, d)$chisq,
             repeated = survdiff(model, d[rep(seq_len(nrow(d)), d$copies), ])$chisq,
             robust = coxph(model, d, weights = w, robust = TRUE, ties = "breslow")$rscore[1])"""
    for tables, r in zip(studies, ask_r(tmp_path, studies, code), strict=True):
        tests = []
        for (formula, weights), expected in zip(cases.values(), r["fits"], strict=True):
            found = curves(tables, formula, (1, 2.5, 7, 11), UNGUARDED, weights=weights).findings
            steps = [step for name in "abc" for step in found.curves[name]]
            assert_allclose([(s.survival, s.ci_low, s.ci_high) for s in steps], expected["steps"])
            assert {step.error for step in steps} == {0}
            medians = [(m.time, m.ci_low, m.ci_high) for m in found.medians.values()]
            assert_allclose(np.array(medians, float), np.array(expected["medians"], float), 1e-9)
            tests.append(found.log_rank.statistic)
            if formula == "Surv(time, died) ~ g" and weights is None:
                assert [[s.at_risk, s.events] for s in steps] == expected["counts"]
        assert_allclose(np.delete(tests, 1), [r["plain"], r["repeated"], r["robust"]], 1e-9)


@pytest.mark.parametrize(("seed", "rows", "digits"), [(0, 600, 0), (1, 600, 9), (2, 65, 0)])
def test_under_the_guards_no_time_moves_an_estimate_or_breaks_its_bound(seed, rows, digits):
    tables, times = trial(seed, rows, digits), range(5, 371, 5)
    found = curves(tables, "Surv(t, e) ~ 1", times)
    steps = found.findings.curves["all"]
    everyone = pooled(tables)
    apart = np.abs([s.survival for s in steps] - kaplan_meier(everyone.t, everyone.e, times))
    assert (apart <= np.array([step.error for step in steps]) + 1e-12).all()
    assert apart.max() < 5 / rows
    at_risk = (everyone.t.to_numpy()[:, None] >= times).sum(axis=0)
    assert np.abs([step.at_risk for step in steps] - at_risk).max() <= 5
    (alone,) = curves(tables, "Surv(t, e) ~ 1", [365]).findings.curves["all"]
    assert (alone.survival, alone.ci_low) == (steps[-2].survival, steps[-2].ci_low)
    assert any("may be up to" in warning for warning in found.warnings)


@pytest.mark.parametrize("policy", [GUARDED, Policy()], ids=["refusing", "warning"])
def test_no_total_and_no_step_counts_a_few_events(policy, monkeypatch):
    opened, real_total = [], curves_module.total

    def spy(net, shares):
        sums = yield from real_total(net, shares)
        opened.extend(sums["events"][0] if net.leads and "events" in sums else [])
        return sums

    monkeypatch.setattr(curves_module, "total", spy)
    found = curves(trial(3, 300, 3), "Surv(t, e) ~ 1", range(1, 360), policy).findings
    assert min(opened) >= 3 and len(opened) >= 10
    assert not {1, 2} & {step.events for step in found.curves["all"]}


def test_a_group_with_a_few_events_has_no_curve_and_no_test():
    tables = [table.assign(g=np.where(table.e, "a", "b")) for table in trial(4, 300)]
    tables[0].loc[tables[0].e.idxmax(), "g"] = "b"
    found = curves(tables, "Surv(t, e) ~ g", [100])
    assert found.findings.curves["b"] == () and "b" not in found.findings.kaplan_meier
    assert found.findings.log_rank is None
    assert "no curve of b" in found.warnings[0]


def test_a_group_without_events_stays_at_one():
    tables = [table.assign(g=np.where(table.e, "a", "b")) for table in trial(4, 300)]
    found = curves(tables, "Surv(t, e) ~ g", [100, 500, 600]).findings
    assert [(s.survival, s.at_risk > 0) for s in found.curves["b"]] == [(1, True), (1, False)]
    assert found.medians["b"].time is None


@pytest.mark.parametrize(("unit", "shift"), [(1 / 365.25, 0), (1e-40, 0), (86400, 0), (1, -200)])
def test_ties_are_found_in_any_unit_and_despite_rounding(unit, shift):
    tables, times = trial(5, 300), np.array([30, 200, 360])
    noise = [1 + 2e-16 * (table.index % 3) for table in tables]
    moved = [t.assign(t=(t.t + shift) * unit * n) for t, n in zip(tables, noise, strict=True)]
    found = curves(moved, "Surv(t, e) ~ 1", ((times + shift) * unit).tolist(), UNGUARDED).findings
    expected = kaplan_meier(pooled(tables).t, pooled(tables).e, times)
    assert_allclose([step.survival for step in found.curves["all"]], expected, 1e-12)


def test_round_times_are_chosen_if_none_are_given():
    steps = curves(trial(0, 600), "Surv(t, e) ~ 1").findings.curves["all"]
    assert [step.time for step in steps] == list(range(0, 351, 50))


def test_weights_with_late_entry_are_refused():
    with pytest.raises(InputError, match="both weights and late entry"):
        curves(hospitals(0), "Surv(entry, time, died) ~ g", weights="w")


@needs_public_data
def test_fibrillation_in_the_stroke_trial_at_day_200():
    rows = pd.concat(map(pd.read_csv, sorted((DATA / "stroke").glob("*.csv"))), ignore_index=True)
    rows = rows.query("RATRIAL == 'Y'")[["TD", "DIED"]].dropna()
    (step,) = curves([rows[i::4] for i in range(4)], "Surv(TD, DIED) ~ 1", [200]).findings.curves[
        "all"
    ]
    assert step.survival == pytest.approx(kaplan_meier(rows.TD, rows.DIED, 200), abs=1e-3)
