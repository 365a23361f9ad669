"""The paper's round: push-sum gradient tracking with private random weights."""

from collections.abc import Callable, Iterator

import numpy as np

from hushsum_core.arrays import Array
from hushsum_core.errors import peer_fault
from hushsum_core.methods.differences import Gradient
from hushsum_core.methods.party import Party
from hushsum_core.methods.randomness import draw_opening_weights, draw_weights
from hushsum_core.network import Steps
from hushsum_core.network.schedule import EXCHANGES, WINDOW_ROUNDS, ActiveEdges
from hushsum_core.network.totals import total
from hushsum_core.protocol import Buffer, envelope

# A state that passes this check stays finite under any weight, so no honest party sends NaN.
_LARGEST_SQUARE = 1e200
_BATCH_ROUNDS = 256

# One round: the weight on each out-edge, which edges (out, then in) are active, the weight kept.
Plan = tuple[list[float], list[bool], float]


class PushSum:
    """Party i's state under (3a)-(3d), where a_ij is the weight that j puts on its edge to i:

        y_i <- sum_j a_ij (y_j - step s_j)
        w_i <- sum_j a_ij w_j
        x_i <- y_i / w_i
        s_i <- sum_j a_ij s_j + grad f_i(new x_i) - grad f_i(old x_i)

    `state` is [y, s, w], and a message is the state times a weight. Each column of weights sums
    to one, so the sum of w never changes, and the sum of s follows the sum of the gradients.

    A party whose state overflows sets `diverged` and plays on with zeros, since its neighbours
    still wait for its messages. The next total tells everyone. `lift` maps an iterate to the
    user's unknowns.
    """

    def __init__(
        self, party: Party, gradient: Gradient, step: float, state: Array, last_gradient: Array
    ) -> None:
        self.state = state
        self.last_gradient = last_gradient
        self.diverged = False
        self.lift: Callable[[Array], Array] = lambda x: x
        self._party = party
        self._gradient = gradient
        self._step = step
        dimension = len(last_gradient)
        self.y = state[:dimension]
        self.s = state[dimension:-1]
        self._outgoing = bytearray(envelope.HEAD_BYTES + state.nbytes)

    @property
    def x(self) -> Array:
        x: Array = self.y / self.state[-1]
        return x

    def mean_iterate(self) -> Steps[Array]:
        """At the leader, the total of y over m. NaN if any party's state has overflowed."""
        net = self._party.net
        share = np.full_like(self.y, np.nan) if self.diverged else self.y
        return (yield from total(net, {"iterate": share}, strict=False))["iterate"] / net.size

    def open(self) -> Steps[None]:
        """Round 0 of Algorithm 1: weights from [-R, R], after which w is set to 1."""
        party = self._party
        active = (yield from party.net.schedule.window(EXCHANGES, 0))[:1]
        out_edges = active[:, : len(party.net.out_links)]
        weights = draw_opening_weights(party.randomness, out_edges, party.settings.weight_range)
        yield from self._play(0, _plans(weights, active), reset_w=True)

    def run(self, first: int, count: int) -> Steps[None]:
        """Rounds `first` to `first + count - 1` of the schedule."""
        net = self._party.net
        randomness = self._party.randomness
        end = first + count
        while first < end:
            index, row = divmod(first, WINDOW_ROUNDS)
            window = yield from net.schedule.window(EXCHANGES, index)
            active = window[row : row + min(_BATCH_ROUNDS, end - first)]
            weights = draw_weights(randomness, active[:, : len(net.out_links)], net.size)
            yield from self._play(first, _plans(weights, active), reset_w=False)
            first += len(active)

    def _play(self, first: int, plans: Iterator[Plan], *, reset_w: bool) -> Steps[None]:
        """The hot loop: everything that it touches is bound to a local name first."""
        party = self._party
        net = self._party.net
        state = self.state
        y = self.y
        s = self.s
        gradient = self._gradient
        outgoing = self._outgoing
        head_bytes = envelope.HEAD_BYTES
        size = self.state.nbytes
        body = np.frombuffer(outgoing, dtype="<f8", offset=head_bytes)
        scratch = body[: len(y)]
        floats = body.dtype
        out_links = [
            (place, other, net.out_links[other])
            for place, other in enumerate(net.graph.receivers[net.me])
        ]
        in_links = [
            (len(out_links) + place, other, net.in_links[other].take)
            for place, other in enumerate(net.graph.senders[net.me])
        ]
        # NumPy takes these faster than floats.
        step = np.array(self._step)
        w = state[-1:].reshape(())
        observe = party.observe
        fetch = net.fetch
        head_of = envelope.head
        multiply = np.multiply
        divide = np.divide
        frombuffer = np.frombuffer
        for round_number, (weights, active, kept) in enumerate(plans, first):
            outgoing[:head_bytes] = head = head_of(envelope.EXCHANGE, round_number, size)
            for place, receiver, out_link in out_links:
                if active[place]:
                    if out_link.full:
                        yield from net.await_room(receiver)
                    multiply(state, weights[place], body)
                    out_link.send(outgoing)
            state *= kept
            # Inputs are added in roster order, so a seeded run always gives the same bits.
            inputs = []
            for column, sender, take in in_links:
                if active[column]:
                    while (message := take()) is None:
                        net.waiting_for = sender
                        if not fetch():
                            yield
                    if message[:head_bytes] != head or len(message) != len(outgoing):
                        raise self._blame(sender, message, round_number)
                    weighted = frombuffer(message, floats, -1, head_bytes)
                    state += weighted
                    inputs.append((sender, weighted))
            if reset_w:
                state[-1] = 1.0
            y -= multiply(s, step, scratch)
            x = divide(y, w, scratch)
            if observe is not None:
                observe(party.rounds + 1, x.copy())
            if not self.diverged:
                s -= self.last_gradient
                try:
                    self.last_gradient = gradient(x)
                except Exception:
                    # An objective is not to blame for choking on a NaN.
                    if state.dot(state) < _LARGEST_SQUARE:
                        raise
                s += self.last_gradient
            if not state.dot(state) < _LARGEST_SQUARE:
                self._overflow(inputs)
            if party.callback is not None and not self.diverged:
                party.show(self.lift(self.x))
            party.rounds += 1

    def _overflow(self, inputs: list[tuple[int, Array]]) -> None:
        for sender, weighted in inputs:
            if not np.isfinite(weighted).all():
                raise peer_fault(self._party.net.names[sender], "sent a NaN or an infinity")
        self.diverged = True
        self.state[:-1] = 0.0
        self.state[-1] = 1.0

    def _blame(self, sender: int, message: Buffer, expected_round: int) -> Exception:
        name = self._party.net.names[sender]
        parts = envelope.split(message)
        if parts is not None and parts[0] == envelope.EXCHANGE and parts[1] != expected_round:
            return peer_fault(name, f"sent round {parts[1]} when round {expected_round} was due")
        return peer_fault(name, "sent a message of the wrong shape")


def _plans(weights: Array, active: ActiveEdges) -> Iterator[Plan]:
    kept = 1 - weights.sum(axis=1)
    return zip(weights.tolist(), active.tolist(), kept.tolist(), strict=True)
