"""What a coordinator or a leader cannot make an analyst do or believe."""

import msgspec
import pytest

import hushsum
from hushsum._api import sites as api
from hushsum._api.result_files import read_record
from hushsum_agent.run.analyst import AnalystSession
from hushsum_core.limits import MAX_IDLE_STARTS
from hushsum_core.models.model import Model
from hushsum_core.protocol import standing
from hushsum_keydist.requests import Asker, Outcome, seal_answer, verified
from support.keyed import standing_roster
from support.public_data import ROOT

STUDY, PARTIES, _, ANA = standing_roster()


def session():
    def sign():
        return Asker(STUDY, ANA, Model(formula="y ~ a"), "sealed", 0)

    return AnalystSession(STUDY, sign, lambda *shown: None, 0, 60)


def signed(said):
    return {message.body for message in said if isinstance(message, standing.Ask)}


def test_dropped_connections_get_no_new_signature():
    analyst, said = session(), []
    for _ in range(50):
        analyst.connected(said.append, b"")
        analyst.disconnected("somewhere")
    assert len(signed(said)) == 1


def test_runs_that_break_off_get_a_limited_number():
    analyst, said = session(), []
    analyst.connected(said.append, b"")
    with pytest.raises(hushsum.PartyError, match="broken off 20 times"):
        for _ in range(50):
            analyst.receive(standing.Again("it says so"))
    assert len(signed(said)) == MAX_IDLE_STARTS


@pytest.mark.parametrize("change", [{}, {"n_rows": 7}, {"warnings": ("Trust me.",)}])
async def test_the_leaders_result_counts_only_if_every_party_vouches_for_it(change, monkeypatch):
    true = read_record(ROOT / "tests" / "fixtures" / "version2" / "results" / "cox.json")
    sent = msgspec.structs.replace(true, **change)
    leaders = Outcome(digest=sent.digest(), result=msgspec.json.encode(sent.stored()))
    outcomes = [leaders, Outcome(digest=true.digest()), Outcome(digest=true.digest())]

    async def answer(study, identity, member, talker):
        talker.connected((said := []).append, b"")
        request = verified(STUDY, said[-1])
        sealed = map(seal_answer, PARTIES, [request] * 3, outcomes)
        for piece in standing.pieces(standing.Answers(tuple(sealed))):
            talker.receive(piece)

    monkeypatch.setattr(api, "stay_connected", answer)
    monkeypatch.setattr(api, "load_study", lambda path: STUDY)
    monkeypatch.setattr(api.Identity, "load", lambda path: ANA)
    asking = api.Analyst(None, None).ask({"formula": "y ~ a"}, lambda *shown: None)
    if change:
        with pytest.raises(hushsum.PartyError, match="another result than that of party1, party2"):
            await asking
    else:
        assert await asking == true
