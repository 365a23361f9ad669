"""A regression as people read it: coefficients, ratios, joint tests and the figures of its fit."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from msgspec import UNSET

from hushsum._results.numbers import align, format_number, format_p
from hushsum._results.record import Record
from hushsum_core.models import FAMILIES
from hushsum_core.models.inference import wald_test
from hushsum_core.models.results import Contrast, JointTest


class Coefficient(NamedTuple):
    """One row of the table. It has NaN where there is no estimate or no standard error."""

    term: str
    estimate: float
    std_error: float
    statistic: float
    p_value: float
    ci_low: float
    ci_high: float


class Ratio(NamedTuple):
    term: str
    ratio: float
    ci_low: float
    ci_high: float


def statistic_name(record: Record) -> str:
    return "t" if record.df else FAMILIES[record.model.family].statistic


def ratio_name(record: Record) -> str | None:
    return FAMILIES[record.model.family].ratio


def degrees_of_freedom(record: Record) -> dict[str, float]:
    """Of each coefficient's test. They are infinite if it is normal."""
    is_t = FAMILIES[record.model.family].statistic == "t"
    usual = (record.df_residual or 0.0) if is_t else math.inf
    return {term: (record.df or {}).get(term, usual) for term in record.coefficients or ()}


def coefficient_table(record: Record) -> list[Coefficient]:
    errors = record.std_errors or {}
    df = degrees_of_freedom(record)
    coefficients = (record.coefficients or {}).items()
    return _tested({term: Contrast(value, errors[term], df[term]) for term, value in coefficients})


def contrast_table(record: Record) -> list[Coefficient]:
    return _tested(record.contrasts or {})


def _tested(rows: Mapping[str, Contrast]) -> list[Coefficient]:
    numbers = np.array([(r.estimate, r.std_error, r.df) for r in rows.values()], dtype=float)
    estimates, errors, df = numbers.reshape(-1, 3).T
    with np.errstate(all="ignore"):
        statistics = estimates / errors
        p_values, critical = wald_test(statistics, np.where(np.isnan(df), np.inf, df))
    reach = critical * errors
    columns = (estimates, errors, statistics, p_values, estimates - reach, estimates + reach)
    table = zip(rows, np.column_stack(columns).tolist(), strict=True)
    return [Coefficient(term, *numbers) for term, numbers in table]


def effects(record: Record) -> list[Coefficient]:
    """The coefficients that mean something alone, which those of the intercept, a spline or an
    extra parameter do not."""
    layout = record.layout
    pieces = tuple(f"{label}[" for label in (layout.knots if layout else ()))
    return [row for row in _slopes(record) if not any(piece in row.term for piece in pieces)]


def _slopes(record: Record) -> list[Coefficient]:
    layout = record.layout
    extra = FAMILIES[record.model.family].extra_parameters(layout) if layout else ()
    return [row for row in coefficient_table(record) if row.term not in ("Intercept", *extra)]


def as_ratio(row: Coefficient) -> Ratio:
    with np.errstate(over="ignore"):
        return Ratio(row.term, *np.exp([row.estimate, row.ci_low, row.ci_high]).tolist())


def ratio_table(record: Record) -> list[Ratio]:
    return list(map(as_ratio, _slopes(record))) if ratio_name(record) else []


def tests_of(record: Record) -> dict[str, dict[str, JointTest]]:
    """By title and then by term."""
    compared = (record.likelihood_ratio or {}).items()
    tests = {
        "Joint tests": record.joint_tests or {},
        "Likelihood-ratio test": {f"against {step}": test for step, test in compared},
        "Proportional hazards": record.proportional_hazards or {},
    }
    return {title: by_term for title, by_term in tests.items() if by_term}


def regression_tables(record: Record) -> dict[str, list[list[str]]]:
    """The coefficients, ratios, contrasts and tests, by title. Each starts with its headings."""
    tables = {"Coefficients": _coefficient_cells(record)}
    ratio = ratio_name(record)
    if ratio and (rows := effects(record)):
        cells = [[row.term, *_rounded(as_ratio(row)[1:])] for row in rows]
        tables[f"{ratio.capitalize()}s"] = [["", ratio, "[2.5%", "97.5%]"], *cells]
    if rows := contrast_table(record):
        tables["Contrasts"] = [["", ratio or "estimate", "[2.5%", "97.5%]", "p"]]
        for row in rows:
            numbers = as_ratio(row)[1:] if ratio else (row.estimate, row.ci_low, row.ci_high)
            tables["Contrasts"].append([row.term, *_rounded(numbers), format_p(row.p_value)])
    linear = FAMILIES[record.model.family].statistic == "t"
    for title, tests in tests_of(record).items():
        tables[title] = [["", "test", "statistic", "df", "p"]]
        for term, test in tests.items():
            is_f = test.denominator is not UNSET or (linear and title == "Joint tests")
            df = f"{test.df}, {test.denominator:.10g}" if test.denominator else str(test.df)
            figures = [format_number(test.statistic, 4), df, format_p(test.p_value)]
            tables[title].append([term, "F" if is_f else "chi-squared", *figures])
    if record.model.l1:
        return {title: [row[:2] for row in table] for title, table in tables.items()}
    return tables


def _rounded(numbers: Iterable[float]) -> list[str]:
    return [format_number(number, 4) for number in numbers]


def fit_sentences(record: Record) -> list[str]:
    """The figures below the tables, then the notes on how to read them."""
    counts = f"Rows used {record.n_rows:,}, left out {record.rows_left_out:,}."
    if record.n_events is not None:
        counts += f" Events {record.n_events:,}."
    deviance = f"Deviance {format_number(record.deviance, 8)}"
    if record.n_events is None and record.n_groups is None:
        deviance += f" on {record.df_residual:,.10g} degrees of freedom"
    r_squared = FAMILIES[record.model.family].r_squared_name
    figures = [
        f"{name} {format_number(value, digits)}."
        for name, value, digits in (
            ("Groups", record.n_groups, 10),
            ("Group SD", record.group_sd, 6),
            ("Residual SD", record.residual_sd, 6),
            ("Theta", record.theta, 6),
            ("Its standard error", record.theta_std_error, 4),
            ("Null deviance", record.null_deviance, 8),
            (r_squared, record.r_squared, 4),
            ("Concordance within strata", record.concordance, 4),
        )
        if value is not None
    ]
    if record.auc is not None:
        figures.append(_auc_sentence(record))
    knots = [
        f"The knots of {label}, with its boundary knots, are {', '.join(f'{x:.10g}' for x in at)}."
        for label, at in (record.layout.knots if record.layout else {}).items()
    ]
    aic = f"AIC {format_number(record.aic, 8)}"
    if record.residual_sd is not None:
        by_ml = f"AIC by ML {format_number(record.aic_ml, 8)}"
        aic = by_ml if record.aic_ml is not None else f"REML {aic}, not for comparing fixed effects"
    first = f"{counts} {deviance}. {aic}."
    return list(filter(None, [first, " ".join(figures), *knots, *(record.notes or ())]))


def _auc_sentence(record: Record) -> str:
    text = f"AUC {record.auc:.3f}"
    if record.auc_interval is not None:
        low, high = record.auc_interval
        text += f" (95% interval {low:.3f} to {high:.3f})"
    error = math.ceil(1000 * (record.auc_error or 0)) / 1000
    return f"{text}, from bins, so within {error:.3f}." if error else f"{text}."


def _coefficient_cells(record: Record) -> list[list[str]]:
    letter = statistic_name(record)
    rows = [["", "estimate", "std. error", letter, f"P>|{letter}|", "[2.5%", "97.5%]"]]
    rows += [
        [
            row.term,
            *(format_number(value, 6) for value in (row.estimate, row.std_error)),
            format_number(row.statistic, 4),
            format_p(row.p_value),
            *(format_number(value, 6) for value in (row.ci_low, row.ci_high)),
        ]
        for row in coefficient_table(record)
    ]
    if record.df:
        df = ["df", *(f"{df:.10g}" for df in degrees_of_freedom(record).values())]
        rows = [[*row[:4], own, *row[4:]] for row, own in zip(rows, df, strict=True)]
    return rows


def regression_lines(record: Record) -> list[str]:
    lines = []
    for place, (title, (headings, *rows)) in enumerate(regression_tables(record).items()):
        if rows:
            lines += [*align([[title if place else "", *headings[1:]], *rows]), ""]
    return [*lines, *fit_sentences(record)]
