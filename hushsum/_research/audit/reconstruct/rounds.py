"""What round messages show. A message is J = a [y, s, w], where only its sender knows a."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hushsum._research.audit.view import View
from hushsum_core.arrays import Array
from hushsum_core.network.graphs import Edge
from hushsum_core.protocol import envelope

_EPSILON = float(np.finfo(np.float64).eps)


def y_of(state: Array) -> Array:
    return state[..., : state.shape[-1] // 2]


def s_of(state: Array) -> Array:
    return state[..., state.shape[-1] // 2 : -1]


class Rounds:
    """The round messages that a viewer can read."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.messages: dict[int, dict[Edge, Array]] = defaultdict(dict)
        for edge, plaintexts in view.readable.items():
            for parts in map(envelope.split, plaintexts):
                if parts is not None and parts[0] == envelope.EXCHANGE:
                    self.messages[parts[1]][edge] = np.frombuffer(parts[2], "<f8")
        self.count = max(self.messages, default=-1) + 1

    def sent_by(self, party: int, k: int) -> Array | None:
        return next((j for (sender, _), j in self.messages[k].items() if sender == party), None)

    def per_weight(self, party: int, k: int) -> Array | None:
        """J / J_w = [x, s / w, 1]: the secret weight cancels."""
        message = self.sent_by(party, k)
        return None if message is None else message / message[-1]

    def inflow(self, party: int, k: int) -> Array:
        """What was seen to arrive, less what was seen to leave."""
        signs = [(to == party) - (sender == party) for sender, to in self.messages[k]]
        flow: Array = np.array(signs) @ np.array(list(self.messages[k].values()))
        return flow


def follow(rounds: Rounds, target: int) -> Array | None:
    """The gradients at x(1), x(2), ..., one a row, by the proof of Theorem 2(c).

    With F(k) the inflow, w(1) = 1, w(k+1) = w(k) + F_w(k), and s(k) = w(k) J_s(k) / J_w(k). Since
    s(0) is the first gradient, g(k) = s(k) - F_s(0) - ... - F_s(k-1). That is exact if the
    viewer reads all the target's links. If it misses some in round 0 alone, as in Theorem 2(b),
    every row is off by the same constant. None if the target was not heard.
    """
    gradients = []
    weight = 1.0
    received = np.zeros(1)
    for k in range(1, rounds.count):
        if (heard := rounds.per_weight(target, k)) is None:
            return None
        received = received + s_of(rounds.inflow(target, k - 1))
        gradients.append(weight * s_of(heard) - received)
        weight += rounds.inflow(target, k)[-1]
    return np.array(gradients) if gradients else None


def shortest_solution(gradients: Array) -> Array:
    """Theorem 2(b)'s equations fix the gradients up to a constant. This has the least norm."""
    shortest: Array = gradients - gradients.mean(axis=0)
    return shortest


@dataclass(frozen=True)
class Difference:
    """A gradient difference, grad f(after) - grad f(before), with rounding error near `noise`."""

    before: Array
    after: Array
    change: Array
    noise: float


def differences(rounds: Rounds, target: int, step: float, span: range) -> list[Difference]:
    """The target's gradient differences within `span`, even where it has honest neighbours.

    Its next state mixes the viewer's own message K with the states v = J / J_w of itself and its
    honest senders, in unknown amounts c. Equations (3a)-(3c) give, for its next iterate x',

        sum_l c_l (v_y - step v_s - x')_l = x' K_w - (K_y - step K_s).

    These are d linear equations. If there are no more unknowns, (3d) then gives the difference.
    """
    found = (_difference(rounds, target, step, k) for k in span[:-1])
    return [difference for difference in found if difference is not None]


def _difference(rounds: Rounds, target: int, step: float, k: int) -> Difference | None:
    view = rounds.view
    senders = [a for a, b in view.public.possible_edges(k) if b == target and a in view.honest]
    heard = [rounds.per_weight(party, k) for party in (target, *senders)]
    states = np.array([state for state in heard if state is not None])
    own = [j for (a, b), j in rounds.messages[k].items() if b == target and a in view.members]
    after = rounds.per_weight(target, k + 1)
    if after is None or not own or len(states) < len(heard):
        return None
    known = np.sum(own, axis=0)
    x = y_of(after)
    matrix = (y_of(states) - step * s_of(states) - x).T
    wanted = x * known[-1] - y_of(known) + step * s_of(known)
    amounts, _, rank, strengths = np.linalg.lstsq(matrix, wanted)
    if rank < len(states):
        return None
    mixed = amounts @ states + known
    size = float(np.abs(np.vstack([states, after])[:, :-1]).max())
    noise = _EPSILON * size * (1 + float(np.abs(s_of(states)).max()) / strengths[-1])
    return Difference(y_of(states[0]), x, mixed[-1] * s_of(after) - s_of(mixed), noise)


def fit_hessian(found: list[Difference]) -> Array:
    """The H with change = H (after - before), by weighted least squares."""
    moves = np.array([(d.after - d.before) / d.noise for d in found])
    changes = np.array([d.change / d.noise for d in found])
    hessian = np.linalg.lstsq(moves, changes)[0]
    symmetric: Array = (hessian + hessian.T) / 2
    return symmetric


# Round 0: one scalar weight hides a vector's length, but not its direction. Write c_j for 1 over
# the weight that party j put on the message J_j that the viewer got. Then c_j J_j is j's initial
# state, and c_j J_s its gradient. Round 1 shows everyone's y(1) and s(1), because w(1) = 1.


def _heard(message: Array | None) -> Array:
    if message is None:
        raise ValueError("this reconstruction needs a message from the party in rounds 0 and 1")
    return message


def _step(view: View) -> float:
    assert view.public.step is not None
    return view.public.step


def by_known_weight(view: View, target: int) -> Array:
    """The first gradient, if the weight is Push-DIGing's 1 / (out-degree + 1)."""
    degree = len(view.public.graph.receivers[target])
    return s_of(_heard(Rounds(view).sent_by(target, 0))) * (degree + 1)


def by_conservation(view: View) -> Array:
    """Every party's first gradient, one a row, on a complete graph with d >= m. Any objective.

    Each column of weights sums to one, so sum_i y_i(1) = sum_j c_j (J_y - step J_s)_j. These are
    d linear equations in the m unknown c_j.
    """
    rounds = Rounds(view)
    parties = range(view.public.graph.size)
    first = np.array([_heard(rounds.sent_by(party, 0)) for party in parties])
    mass = np.sum([y_of(_heard(rounds.per_weight(party, 1))) for party in parties], axis=0)
    moved = y_of(first) - _step(view) * s_of(first)
    gradients: Array = np.linalg.lstsq(moved.T, mass)[0][:, None] * s_of(first)
    return gradients


def quadratic_of(view: View, target: int, among: list[int]) -> tuple[Array, Array]:
    """H and b of the target's gradient H x - b. `among` is it and its honest senders of round 0.

    Later rounds give each H. Then b_j = c_j (H_j J_y - J_s)_j, and a message of round 0 that
    the viewer missed is an unknown multiple of the one that it got from the same sender. So
    (3a) and (3d) of round 0 are 2d equations a party, linear in those multiples and the c_j.
    """
    rounds = Rounds(view)
    step = _step(view)
    hessians = {j: fit_hessian(differences(rounds, j, step, range(1, rounds.count))) for j in among}
    first = {j: _heard(rounds.sent_by(j, 0)) for j in among}
    linear = {j: hessians[j] @ y_of(first[j]) - s_of(first[j]) for j in among}
    missed = [(a, b) for a, b in view.public.possible_edges(0) if a in among and b in view.honest]

    def effect(message: Array) -> Array:
        return np.append(y_of(message) - step * s_of(message), step * s_of(message))

    blocks = []
    wanted = []
    for j in among:
        start = np.append(y_of(effect(first[j])), -step * linear[j])
        columns = [start * (j == other) for other in among]
        columns += [effect(first[a]) * ((b == j) - (a == j)) for a, b in missed]
        blocks.append(np.column_stack(columns))
        second = _heard(rounds.per_weight(j, 1))
        reached = np.append(y_of(second), step * (s_of(second) - hessians[j] @ y_of(second)))
        wanted.append(reached - effect(rounds.inflow(j, 0)))
    unknowns = np.linalg.lstsq(np.vstack(blocks), np.concatenate(wanted))[0]
    return hessians[target], unknowns[among.index(target)] * linear[target]
