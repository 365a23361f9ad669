"""Trials of Algorithm 1: Theorem 2's cases, its remarks, and what they leave out."""

import numpy as np

from hushsum._research.audit.experiment import (
    CURIOUS,
    HONEST,
    HONEST_RECEIVES,
    HONEST_SENDS,
    TARGET,
    Experiment,
    analyse,
    record_three,
)
from hushsum._research.audit.reconstruct.rounds import (
    Rounds,
    by_conservation,
    by_known_weight,
    follow,
    quadratic_of,
    shortest_solution,
)
from hushsum._research.audit.reconstruct.wiretap import decrypt
from hushsum._research.audit.recording import Recording, record
from hushsum._research.audit.scores import Finding, Links, Report, score
from hushsum._research.audit.synthetic import Fusion, PushDiging, SyntheticTask, draw_sensors
from hushsum._research.audit.view import View
from hushsum_core.arrays import Array
from hushsum_core.methods.settings import Settings
from hushsum_core.models.sensor import REGULARISER

_ROUNDS = 30
_PAPER_STEP = 1.1e-3
# Small enough for four sensors on a ring, whatever the seed.
_SAFE_STEP = 1e-4


def _later_gradients(recording: Recording, target: int) -> Array:
    """From x(1) to the last iterate that a message shows."""
    return np.array(recording.truths[target].gradients)[1:-1]


def _sum_flows(
    attack: str, viewer: str, recording: Recording, view: View, target: int, method: str = "paper"
) -> Finding:
    guess = follow(Rounds(view), target)
    return score(attack, method, viewer, "gradients", guess, _later_gradients(recording, target))


def _solve_quadratic(
    report: Report, attack: str, recording: Recording, members: list[int], among: list[int]
) -> None:
    """The first of `among` is the target."""
    hessian, linear = quadratic_of(recording.coalition(*members), among[0], among)
    gram = hessian / 2 - REGULARISER * np.eye(len(linear))
    truth = recording.truths[among[0]]
    row = (attack, "paper", "party" if len(members) == 1 else "coalition")
    report.attacks.append(score(*row, "X'y", linear / 2, truth.outcome_term))
    report.curvature.append(score(*row, "X'X", gram, truth.curvature))


def try_experiment(report: Report) -> Experiment:
    recording = record_three(report.seed, HONEST_SENDS)
    followed = follow(Rounds(recording.coalition(CURIOUS)), TARGET)
    assert followed is not None
    guess = shortest_solution(followed)
    truth = _later_gradients(recording, TARGET)
    attack = "Theorem 2(b), d = 1: the proof's equations"
    report.attacks.append(score(attack, "paper", "party", "gradients", guess, truth))
    attack = "Theorem 2(b), d = 1: use the quadratic form"
    _solve_quadratic(report, attack, recording, [CURIOUS], [TARGET, HONEST])
    experiment = analyse(recording, report.seed)
    report.experiment = experiment.headline()
    return experiment


def try_theorem(report: Report) -> None:
    seed = report.seed
    case_b = record_three(seed, HONEST_RECEIVES, rows=3, dimension=2, step=_PAPER_STEP)
    attack = "Theorem 2(b), d = 2: use the quadratic form"
    _solve_quadratic(report, attack, case_b, [CURIOUS], [TARGET])

    case_a = record_three(seed, HONEST_SENDS, HONEST_SENDS, rows=3, dimension=2, step=_PAPER_STEP)
    attack = "Theorem 2(a): add up the flows"
    report.attacks.append(_sum_flows(attack, "party", case_a, case_a.coalition(CURIOUS), TARGET))
    attack = "Theorem 2(a): use the quadratic form"
    _solve_quadratic(report, attack, case_a, [CURIOUS], [TARGET, HONEST])

    case_c = record_three(seed, rows=3, dimension=2, step=_PAPER_STEP)
    attack = "Theorem 2(c): add up the flows"
    report.attacks.append(_sum_flows(attack, "party", case_c, case_c.coalition(CURIOUS), TARGET))


def _record_four(
    seed: int, graph: str, task: type[SyntheticTask] = Fusion, link_keys: str = "shared"
) -> Recording:
    settings = Settings(
        method="paper",
        graph=graph,
        edge_prob=1.0,
        step=_SAFE_STEP,
        rounds=_ROUNDS,
        link_keys=link_keys,
        seed=seed,
    )
    return record(task, draw_sensors(seed, [3] * 4, 4), settings)


def try_complete_graph(report: Report) -> None:
    recording = _record_four(report.seed, "complete")
    guess = by_conservation(recording.coalition(0))[1:]
    truth = [party.gradients[0] for party in recording.truths[1:]]
    attack = "Complete graph, d = m: conservation of y"
    report.attacks.append(score(attack, "paper", "party", "gradients", guess, truth))

    attack = "One honest neighbour: add up the flows"
    report.attacks.append(_sum_flows(attack, "coalition", recording, recording.coalition(0, 1), 2))
    attack = "One honest neighbour: use the quadratic form"
    _solve_quadratic(report, attack, recording, [0, 1], [2, 3])

    recording = _record_four(report.seed, "complete", PushDiging)
    guess = by_known_weight(recording.coalition(0), 2)
    first = recording.truths[2].gradients[0]
    attack = "Fixed weights: divide them out"
    report.attacks.append(score(attack, "push-diging", "party", "gradients", guess, first))


def try_links(report: Report) -> None:
    """On a ring of four, party 0 is no neighbour of party 2."""
    shared = _record_four(report.seed, "ring")
    pairwise = _record_four(report.seed, "ring", link_keys="pairwise")
    attack = "No honest neighbour: add up the flows"
    report.attacks.append(_sum_flows(attack, "coalition", shared, shared.coalition(1, 3), 2))
    attack = "Plain links: add up the flows"
    view = shared.unencrypted()
    report.attacks.append(_sum_flows(attack, "wiretap", shared, view, 2, "unencrypted"))
    for viewer, keys, recording, view in (
        ("wiretap", "shared", shared, shared.wiretapper()),
        ("coordinator+wiretap", "shared", shared, shared.coordinator()),
        ("party+wiretap", "shared", shared, shared.coalition(0, wiretap=True)),
        ("party+wiretap", "pairwise", pairwise, pairwise.coalition(0, wiretap=True)),
    ):
        opened = decrypt(view)
        attack = f"{keys.capitalize()} link keys: decrypt, add up the flows"
        report.attacks.append(_sum_flows(attack, viewer, recording, opened, 2))
        report.links.append(
            Links(viewer, keys, len(opened.readable), len(view.readable), len(view.wire))
        )
