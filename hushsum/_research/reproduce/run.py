"""One whole reproduction: the experiments in turn, and the files that they leave."""

import platform
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import msgspec

from hushsum import __version__
from hushsum._research.audit.experiment import HONEST_SENDS, analyse, record_three
from hushsum._research.audit.figures import write_figures
from hushsum._research.reproduce import exchange
from hushsum._research.reproduce.convergence import Curve, Spread, mean_curve, observed_rate, spread
from hushsum._research.reproduce.figures import draw_figures
from hushsum._research.reproduce.methods import ALGORITHM_1, METHODS
from hushsum._research.reproduce.problem import (
    AGENTS,
    LARGE,
    SIZES,
    SMALL,
    Method,
    Problem,
    Size,
    Trial,
    trials_of_many_problems,
    trials_of_one_problem,
)
from hushsum._research.reproduce.results import Form, Results, Theorem
from hushsum._research.reproduce.tables import format_tables
from hushsum._research.reproduce.theorem import theorem_bound
from hushsum._research.reproduce.timing import Timing, scale_paillier, time_paillier, time_processes
from hushsum_core.errors import InputError
from hushsum_core.files import prepare_folder, write_atomically
from hushsum_core.methods.settings import Settings

_THEOREM_WINDOWS = (1, 2, 3)

# Hears (stage, detail).
Progress = Callable[[str, str], None]


def reproduce(
    folder: Path,
    form: Form,
    seed: int,
    progress: Progress = lambda stage, detail: None,
    methods: Sequence[Method] = METHODS,
    key_bits: int = exchange.KEY_BITS,
) -> Results:
    """The full form also saves after each long run, so that stopping it loses only the last."""
    # Refuses a seed that no other command would take.
    Settings(seed=seed)
    if len({method.name for method in methods}) < len(methods):
        raise InputError("Two methods in the comparison have the same name. Rename one.")
    prepare_folder(folder, "the figures and tables", "--out")
    progress("Privacy figures", "")
    experiment = analyse(record_three(seed, HONEST_SENDS), seed)
    write_figures(folder, experiment)
    curves = _curves(form, seed, methods, progress)
    results = Results(
        hushsum=__version__,
        machine=f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        form=form,
        seed=seed,
        notes=_notes(form),
        curves=curves,
        spreads=_spreads(form, seed, methods, progress),
        theorem=Theorem(
            [theorem_bound(Problem(SMALL, seed), window) for window in _THEOREM_WINDOWS],
            SMALL.step,
            observed_rate(curves[methods.index(ALGORITHM_1)]),
        ),
        privacy=experiment.headline(),
    )
    for timings in _timings(results, methods, key_bits, progress):
        results.set_times(timings)
        _save(folder, results, methods)
    return results


def _notes(form: Form) -> list[str]:
    notes = []
    if form.name == "quick":
        notes.append(
            f"This is the quick form: {form.trials} trials where the paper has 100, "
            f"{form.problems} problems, and Paillier times at {LARGE} scaled from those at "
            f"{SMALL}. Leave out --quick for figures to cite."
        )
    if not exchange.paillier_installed():
        notes.append(exchange.NOT_INSTALLED)
    return notes


def _curves(form: Form, seed: int, methods: Sequence[Method], progress: Progress) -> list[Curve]:
    trials = trials_of_one_problem(Problem(SMALL, seed), form.trials)
    curves = []
    for method in methods:
        progress(f"Convergence in {form.trials} trials", method.name)
        curves.append(mean_curve(method, trials, form.curve_rounds))
    return curves


def _spreads(form: Form, seed: int, methods: Sequence[Method], progress: Progress) -> list[Spread]:
    spreads = []
    for size in SIZES:
        trials = trials_of_many_problems(size, seed, form.problems)
        for method in methods:
            if size in method.sizes:
                progress(f"Counting rounds on {form.problems} problems", f"{method.name} at {size}")
                spreads.append(spread(method, trials, form.most_rounds))
    return spreads


def _timings(
    results: Results, methods: Sequence[Method], key_bits: int, progress: Progress
) -> Iterator[list[Timing]]:
    """All timings, with a few Paillier iterations. In the full form, again after each long run."""
    form = results.form
    timings = dict[tuple[Method, Size], Timing]()

    def trial(size: Size) -> Trial:
        return Trial(Problem(size, results.seed), results.seed)

    for size in SIZES:
        progress("Timing real processes", f"{ALGORITHM_1.name} at {size}")
        rounds = results.iterations_needed(ALGORITHM_1.name, str(size))
        timed = time_processes(ALGORITHM_1, trial(size), rounds, form.process_runs)
        timings[ALGORITHM_1, size] = timed
    runs = [(method, size) for method in methods if method.paillier for size in method.sizes]
    timings |= {(method, size): Timing(method.name, str(size)) for method, size in runs}
    if not exchange.paillier_installed():
        yield list(timings.values())
        return
    progress(f"Making {key_bits:,}-bit Paillier keys", "")
    encrypted = exchange.PaillierExchange(AGENTS, key_bits)

    def measure(method: Method, size: Size, rounds: int) -> None:
        tell = partial(progress, f"Timing {method.name} at {size}")
        tell("")
        timings[method, size] = time_paillier(method, trial(size), rounds, encrypted, tell)

    for method, size in runs:
        if size == SMALL or form.encrypt_large:
            measure(method, size, form.paillier_iterations)
        else:
            timings[method, size] = scale_paillier(timings[method, SMALL], SMALL, size)
    yield list(timings.values())
    if form.encrypt_all:
        for method, size in runs:
            measure(method, size, results.iterations_needed(method.name, str(size)))
            yield list(timings.values())


def _save(folder: Path, results: Results, methods: Sequence[Method]) -> None:
    files = {
        "results.json": msgspec.json.format(msgspec.json.encode(results)) + b"\n",
        "tables.md": format_tables(results).encode(),
        **draw_figures(results, methods),
    }
    try:
        for name, content in files.items():
            write_atomically(folder / name, content)
    except OSError as error:
        raise InputError(
            f"Cannot write the figures and tables to {folder}: {error.strerror}. Give a writable "
            "folder with free space to --out."
        ) from None
