"""The tables of Liu, Xie and Chai (arXiv 2405.08518), to show beside ours. Nothing else uses them.

They were measured on a Xeon Bronze 3204 under Python 3.8.
"""

from hushsum._research.reproduce.convergence import CRITERIA

MOST_ITERATIONS = 10_000
FIXED_ITERATIONS = (100, 200)

# (seconds, iterations) for each criterion in turn. The list ends where the method ran out.
_TO_CRITERION = {
    ("Algorithm 1", "(3, 2)"): [(0.63, 42), (1.06, 74), (1.21, 86), (1.63, 116), (2.10, 149)],
    ("Algorithm 1", "(9, 6)"): [(1.94, 58), (3.37, 98), (4.05, 118), (5.61, 159), (7.12, 205)],
    ("PP-DPGD", "(3, 2)"): [(1923.05, 551), (3730.28, 1069), (4469.49, 1281), (9867.28, 2827)],
    ("PP-DPGD", "(9, 6)"): [(2304.54, 220), (4104.41, 392), (4753.63, 454), (6792.51, 649)],
    ("PP-ADMM", "(3, 2)"): [(486.82, 115), (1731.26, 408), (2293.36, 540)],
    ("PP-ADMM", "(9, 6)"): [(278.86, 22), (3173.84, 250), (6714.14, 530), (29600.10, 2331)],
}
_FOR_FIXED_ITERATIONS = {
    ("Algorithm 1", "(3, 2)"): (1.48, 2.92),
    ("Algorithm 1", "(9, 6)"): (3.46, 7.10),
    ("PP-DPGD", "(3, 2)"): (348.13, 697.64),
    ("PP-DPGD", "(9, 6)"): (1045.89, 2106.14),
    ("PP-ADMM", "(3, 2)"): (427.13, 857.30),
    ("PP-ADMM", "(9, 6)"): (1272.43, 2533.72),
}


def was_timed(method: str, size: str) -> bool:
    return (method, size) in _TO_CRITERION


def to_criterion(method: str, size: str, criterion: float) -> tuple[float, int] | None:
    return dict(zip(CRITERIA, _TO_CRITERION.get((method, size), ()), strict=False)).get(criterion)


def for_iterations(method: str, size: str, iterations: int) -> float | None:
    seconds = _FOR_FIXED_ITERATIONS.get((method, size), ())
    return dict(zip(FIXED_ITERATIONS, seconds, strict=False)).get(iterations)
