"""What a party's refusals and faults tell others, and what its owner is shown."""

import contextlib
import dataclasses

import pytest

from agent.owner.test_guards import GUARDED, Run, sites
from hushsum import InputError, PartyError, Policy
from hushsum_agent.owner import guards
from hushsum_agent.owner.consent import describe_run
from hushsum_agent.run.tasks import TableTask
from hushsum_core.limits import MAX_LEVELS
from hushsum_core.models.model import Model
from support.keyed import roster


def test_an_objector_stops_even_if_the_leader_denies_the_objection(monkeypatch):
    monkeypatch.setattr(guards, "_first", lambda objections: -1)
    tables, added = sites(0, 1, 0), []
    total = guards.Guards.total

    def note(self, net, shares):
        sums = yield from total(self, net, shares)
        added.extend((net.me, name) for name in shares)
        return sums

    monkeypatch.setattr(guards.Guards, "total", note)
    # The others are left with noise, or waiting.
    with contextlib.suppress(PartyError):
        Run(tables, "y ~ a + r")
    assert (0, "gram") in added and (1, "gram") not in added


def test_the_leader_cannot_tell_which_crafted_term_was_objected_to(monkeypatch):
    seen, first = [], guards._first
    monkeypatch.setattr(guards, "_first", lambda sums: seen.append(first(sums)) or seen[-1])
    for formula in ("y ~ I(r > 0) + I(a > 0)", "y ~ I(a > 0) + I(r > 0)"):
        Run(sites(0, 1, 0), formula).refusal()
    one, other = (place for place in seen if place >= 0)
    assert one == other


def test_a_weight_can_single_a_row_out():
    tables = [table.assign(w=table.b + 1e7 * table.r) for table in sites(0, 1, 0)]
    assert "its own fit" in Run(tables, "y ~ a", weights="w").refusal()


def test_rounding_does_not_let_a_leverage_of_one_half_pass():
    tables = [table.assign(x=table.r + 1e-5 * table.a) for table in sites(0, 2, 0)]
    tables[1].loc[:1, "x"] = 1.0
    assert "its own fit" in Run(tables, "y ~ x").refusal()


def test_a_forbidden_column_is_refused_whether_or_not_it_exists():
    policy, said = Policy(allow_columns=["y", "a"]), []
    for table in (sites(0)[0].assign(hiv=1.0), sites(0)[0]):
        with pytest.raises(InputError) as caught:
            TableTask(table).load(Model(formula="y ~ hiv"), policy, "north")
        said.append(caught.value.public)
    assert said == ["its policy refuses a column that the model uses"] * 2


def test_others_cannot_tell_one_fault_from_another():
    many = sites(0, rows=4 * (MAX_LEVELS + 1))[0]
    many["g"] = [f"level{row // 4}" for row in range(len(many))]
    said = set()
    for table, formula in ((many, "y ~ g"), (sites(0)[0], "y ~ absent"), (many, "y ~ log(a)")):
        with pytest.raises(InputError) as caught:
            TableTask(table).load(Model(formula=formula), GUARDED, "north")
        said.add(caught.value.public)
    assert said == {"it cannot run this model on its data; ask its owner, who has been told why"}


def test_the_studys_text_cannot_forge_a_line_of_what_the_owner_is_shown():
    model = Model(formula="y ~ a\n+ b", offset="o\nrisky settings: none")
    study = dataclasses.replace(roster()[0], fixed_model=model)
    assert not any("\n" in line for line in describe_run(study, 0, Policy(), None))
