"""A regression as people read it: coefficients, ratios, joint tests and the figures of its fit."""

import math
from typing import NamedTuple

import numpy as np

from hushsum._results.numbers import align, format_number, format_p
from hushsum._results.record import Record
from hushsum_core.models import FAMILIES
from hushsum_core.models.inference import wald_test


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
    return FAMILIES[record.model.family].statistic if record.coefficients else ""


def ratio_name(record: Record) -> str | None:
    return FAMILIES[record.model.family].ratio if record.coefficients else None


def coefficient_table(record: Record) -> list[Coefficient]:
    if not record.coefficients or not record.std_errors:
        return []
    estimates = np.array(list(record.coefficients.values()), dtype=float)
    errors = np.array([record.std_errors[term] for term in record.coefficients], dtype=float)
    with np.errstate(all="ignore"):
        statistics = estimates / errors
        p_values, critical = wald_test(
            statistic_name(record), statistics, record.df_residual or 0.0
        )
    reach = critical * errors
    columns = (estimates, errors, statistics, p_values, estimates - reach, estimates + reach)
    rows = zip(record.coefficients, np.column_stack(columns).tolist(), strict=True)
    return [Coefficient(term, *numbers) for term, numbers in rows]


def ratio_table(record: Record) -> list[Ratio]:
    """The exponential of the intercept, or of an extra parameter, is no ratio."""
    if not ratio_name(record):
        return []
    left_out = ("Intercept", *FAMILIES[record.model.family].extra_parameters)
    with np.errstate(over="ignore"):
        return [
            Ratio(row.term, *np.exp([row.estimate, row.ci_low, row.ci_high]).tolist())
            for row in coefficient_table(record)
            if row.term not in left_out
        ]


def further_tables(record: Record) -> dict[str, list[list[str]]]:
    """The ratios and the joint tests, by title. Each starts with its headings."""
    tables = {}
    ratio = ratio_name(record) or ""
    if ratios := ratio_table(record):
        rows = [[term, *(format_number(x, 4) for x in numbers)] for term, *numbers in ratios]
        tables[f"{ratio.capitalize()}s"] = [["", ratio, "[2.5%", "97.5%]"], *rows]
    if record.joint_tests:
        rows = [
            [term, format_number(test.statistic, 4), str(test.df), format_p(test.p_value)]
            for term, test in record.joint_tests.items()
        ]
        statistic = "F" if statistic_name(record) == "t" else "chi-squared"
        tables["Joint tests"] = [["", statistic, "df", "p"], *rows]
    return tables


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
            ("Null deviance", record.null_deviance, 8),
            (r_squared, record.r_squared, 4),
        )
        if value is not None
    ]
    if record.auc is not None:
        error = math.ceil(1000 * (record.auc_error or 0)) / 1000
        figures.append(f"AUC {record.auc:.3f}, from bins, so within {error:.3f}.")
    knots = [
        f"The knots of {label}, with its boundary knots, are {', '.join(f'{x:.10g}' for x in at)}."
        for label, at in (record.layout.knots if record.layout else {}).items()
    ]
    first = f"{counts} {deviance}. AIC {format_number(record.aic, 8)}."
    return list(filter(None, [first, " ".join(figures), *knots, *(record.notes or ())]))


def regression_lines(record: Record) -> list[str]:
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
    tables = [
        rows,
        *([[title, *head[1:]], *body] for title, (head, *body) in further_tables(record).items()),
    ]
    if record.model.l1:
        tables = [[row[:2] for row in table] for table in tables]
    return [*(line for table in tables for line in (*align(table), "")), *fit_sentences(record)]
