"""What every model of a table begins with: the guards that need no total, and the layout."""

import logging
from functools import partial

from msgspec.structs import replace

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.own_schema import schema_of, schema_with
from hushsum_agent.data.design.variables import rows_checksum
from hushsum_agent.owner.guards import Guards
from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.description import cohort_steps, description_steps
from hushsum_agent.run.regression import regression_steps
from hushsum_agent.run.warnings import Named, Warnings, tell_owner
from hushsum_core.limits import MAX_MIN_COUNT
from hushsum_core.methods.party import Party
from hushsum_core.models.design.layout import Layout, settle
from hushsum_core.models.design.schema import merge_schemas
from hushsum_core.models.model import Model
from hushsum_core.models.results import Fit
from hushsum_core.network import Steps
from hushsum_core.network.peers import Network
from hushsum_core.network.totals import decide, gather

_log = logging.getLogger("hushsum")


class Analysis:
    """One site's part in a model. Making it applies the guards that need no other site.

    The leader makes the layout from the model `laid_out`, which may lack some declared levels.
    """

    def __init__(
        self, frame: ModelFrame, model: Model, policy: Policy, name: str, *, local: bool
    ) -> None:
        self._frame = frame
        self._model = self.laid_out = model
        self._policy = policy
        self._local = local
        self._warned: set[str] = set()
        for note in frame.notes:
            _log.warning("%s", note)
        for doubt in frame.doubts:
            tell_owner(frame, doubt)
        guards = self._guards()
        self._schema = schema_of(frame, name, guards.min_count)

    def _guards(self) -> Guards:
        guards = Guards(self._policy, self._frame, self._warn)
        guards.check_alone()
        return guards

    def _warn(self, warning: str) -> None:
        if not self._local and warning not in self._warned:
            self._warned.add(warning)
            _log.warning("%s", warning)

    def _agree_on_layout(self, net: Network, guards: Guards) -> Steps[tuple[Layout, Named]]:
        """Common levels go first, so that a rare one is sent only if no other site has named it."""
        schema = yield from gather(net, self._schema, merge_schemas)
        named = yield from decide(net, Named, partial(Named.of, schema))
        if named.levels:
            rare = guards.rare_levels_to_send(named.levels)
            own = schema_with(self._frame, self._schema.party, rare)
            schema = merge_schemas(schema, (yield from gather(net, own, merge_schemas)))
        layout = yield from decide(net, Layout, partial(settle, self.laid_out, schema))
        return layout, named

    def run(self, party: Party) -> Steps[Fit]:
        guards = self._guards()
        model = self._model
        layout, named = yield from self._agree_on_layout(party.net, guards)
        cap = max(guards.min_count, min(named.min_count, MAX_MIN_COUNT))
        if model.counts_cohort:
            return (yield from cohort_steps(party, model, guards, self._frame, cap))
        warnings = Warnings(self._frame, layout, named, local=self._local)
        # An objector still needs shares of the right shapes, though it sends noise for them.
        known = guards.check_levels(layout, counted_together=model.describe)
        frame = self._frame if known else self._frame.without_rows()
        steps = description_steps if model.descriptive else regression_steps
        fit = yield from steps(party, model, guards, warnings, frame, layout, cap)
        checksum = rows_checksum(frame.data) if self._local else None
        return replace(
            fit, warnings=tuple(guards.warnings), doubts=warnings.own(), checksum=checksum
        )
