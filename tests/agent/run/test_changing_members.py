"""What the members of a version 3 study must agree on, and what they need not."""

import time
from dataclasses import replace
from unittest.mock import Mock

import pytest

from hushsum import InputError, PartyError, Policy
from hushsum_agent.owner.ledger import Ledger
from hushsum_agent.owner.review import Reviewer
from hushsum_agent.run import health
from hushsum_coordinator.requests import RequestQueue
from hushsum_core.methods.settings import Settings
from hushsum_core.models.model import Model
from hushsum_core.protocol import control, standing
from hushsum_core.study.editing import change_members
from hushsum_core.study.file import format_study, load_study, watch_study
from hushsum_core.study.members import Member, format_public_key
from hushsum_core.study.plan import Plan
from hushsum_keydist.identity import Identity
from hushsum_keydist.requests import Asker, verified
from support.keyed import standing_roster
from support.reviews import CONVERGED, loader
from support.studies import synthetic_tables

STUDY, SITES, _, ANA = standing_roster(4, version=3)
FIRST, *OTHERS = STUDY.parties
MODEL = Model(formula="y ~ a")
PLAN = Plan(title="Three", sites=STUDY.names[1:], steps={"main": MODEL})
POLICY = Policy(min_count=3, trust_analysts=["ana"])
TABLE = synthetic_tables()["north"]
KEY = format_public_key(Identity().public)


def ask(study=STUDY, asked=PLAN):
    return Asker(study, ANA, asked, "sealed", int(time.time()))


def with_parties(*parties):
    return replace(STUDY, parties=parties, graph=STUDY.graph_among(range(len(parties))))


def rekeyed(member):
    return replace(member, key=Identity().public)


@pytest.mark.parametrize(
    "copy",
    [
        with_parties(*OTHERS),
        with_parties(rekeyed(FIRST), *OTHERS),
        with_parties(*OTHERS, FIRST),
        with_parties(FIRST, *(replace(party, contact="Ward 4") for party in OTHERS)),
        replace(STUDY, analysts=(Member("bo", bytes(32), None), *STUDY.analysts)),
    ],
)
def test_a_change_outside_a_run_alters_neither_its_keys_nor_its_approval(copy):
    asker = ask()
    assert verified(copy, asker.ask).study_in(copy).digest == asker.study.digest
    assert ask(copy).request.subject == asker.request.subject


@pytest.mark.parametrize(
    ("copy", "words"),
    [
        (with_parties(FIRST, rekeyed(OTHERS[0]), *OTHERS[1:]), "differs in parties.party1.key"),
        (with_parties(FIRST, *OTHERS[::-1]), "order of parties"),
        (with_parties(FIRST, *OTHERS[1:]), "is for party1, whom this copy"),
        (replace(STUDY, run=Settings(method="sealed", seed=1)), "differs in run.seed"),
        (replace(STUDY, coordinator=rekeyed(STUDY.coordinator)), "differs in coordinator.key"),
        (replace(STUDY, analysts=()), "not from a member"),
        (replace(STUDY, analysts=(rekeyed(*STUDY.analysts),)), "not from a member"),
        (replace(STUDY, version=2), "another copy"),
    ],
)
def test_a_change_inside_a_run_is_refused_by_name(copy, words):
    with pytest.raises(InputError, match=words):
        verified(copy, ask().ask)


def hub_with_a_request():
    queue = RequestQueue(STUDY, 0)
    lines = [Mock() for _ in STUDY.callers]
    for place, line in enumerate(lines):
        role = "site" if place < len(SITES) else "analyst"
        assert queue.join(place, line, control.Join(b"", STUDY.field_digests, role=role), 0)
    queue.receive(4, lines[4], (asker := ask()).ask, 0)
    return queue, lines, asker.request


def test_a_request_in_hand_outlasts_a_shift_of_places():
    queue, lines, request = hub_with_a_request()
    queue.adopt(with_parties(*OTHERS))
    assert [line.close.called for line in lines] == [True, False, False, False, False]
    for place in (1, 2, 3):
        queue.receive(place, lines[place], standing.Verdict(request.id, "ready"), 0)
    assert queue.run.study.names == STUDY.names[1:]


def test_a_removed_analyst_loses_the_connection_and_even_a_run_that_would_go_on_alone():
    queue, lines, request = hub_with_a_request()
    for place in (1, 2, 3):
        queue.receive(place, lines[place], standing.Verdict(request.id, "ready"), 0)
    queue.adopt(replace(STUDY, analysts=()))
    assert queue.run is None and [each.state for each in queue.listings] == ["dropped"]
    assert [line.close.called for line in lines] == [False] * 4 + [True]


def test_the_hub_reports_a_site_that_is_not_ready_and_a_copy_that_lags():
    queue, lines, _ = hub_with_a_request()
    queue.receive(1, lines[1], standing.Ping(("3fa94c01",), "disk"), 0)
    queue.adopt(replace(STUDY, analysts=()))
    lagging = standing.Health("party1", True, "disk", 1, "analysts.ana.key")
    assert queue.callers.health[1] == lagging and not lagging.ready


def test_a_full_disk_a_damaged_ledger_and_a_stale_pin_are_told_apart(tmp_path, monkeypatch):
    def trouble(**policy):
        return health.find_trouble(STUDY, replace(POLICY, **policy), Ledger(tmp_path), "")

    assert (trouble(), trouble(fingerprint="0" * 12)) == ("", "policy")
    (tmp_path / "ledger.jsonl").write_text("noise\n")
    assert trouble() == "ledger"
    monkeypatch.setattr(health.shutil, "disk_usage", lambda folder: Mock(free=0))
    assert trouble() == "disk"


def other_study():
    """The first site is in it under another name."""
    study, *_ = standing_roster(version=3)
    parties = (replace(FIRST, name="ours"), *study.parties[1:])
    return replace(study, parties=parties, analysts=STUDY.analysts)


def review(study, folder, table):
    reviewer = Reviewer(study, 0, POLICY, folder)
    return reviewer.review(ask(study, MODEL).request, loader(table, POLICY)).recorder


def test_two_studies_share_the_memory_of_rows_but_not_what_waits(tmp_path):
    recorder = review(STUDY, tmp_path, TABLE)
    recorder.start()
    recorder.note_total(("gram",))
    recorder.end(CONVERGED)
    other = other_study()
    assert review(other, tmp_path, TABLE[1:]) is None
    waiting = [Reviewer(study, 0, POLICY, tmp_path).waiting() for study in (STUDY, other)]
    assert list(map(len, waiting)) == [0, 1]


def test_of_two_studies_that_are_reviewed_at_once_the_second_does_not_start(tmp_path):
    first, second = review(STUDY, tmp_path, TABLE), review(other_study(), tmp_path, TABLE[1:])
    first.start()
    with pytest.raises(PartyError, match="differ by only 1"):
        second.start()


@pytest.fixture
def path(tmp_path):
    text = format_study(STUDY).replace("[parties.party2]", "# Agreed in May\n[parties.party2]")
    (tmp_path / "study.toml").write_text(text)
    return tmp_path / "study.toml"


def test_one_command_changes_members_and_keeps_the_comments(path):
    bo = format_public_key(Identity().public)
    change_members(path, ["party1"], [], [f"Bo = B={bo}"], [f"party0={KEY}"], ["ana=x=1"])
    study = load_study(path)
    assert [member.name for member in study.callers] == [
        "party0",
        "party2",
        "party3",
        "ana",
        "Bo = B",
    ]
    assert study.parties[0].address == FIRST.address and study.analysts[0].contact == "x=1"
    assert format_public_key(study.parties[0].key) == KEY and "# Agreed in May" in path.read_text()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ((["prty1"], [], [], [], []), "Did you mean 'party1'"),
        (([], [f"ana={KEY}"], [], [], []), "a member already"),
        (([], [f"new={KEY}"], [], [], []), "no address for new"),
        ((["ana"], [], [], ["party0=nonsense"], []), "not a public key"),
        ((["party0", "party1", "party2"], [], [], [], []), "two parties or more"),
    ],
)
def test_a_change_that_cannot_be_made_leaves_the_file_alone(path, changes, words):
    before = path.read_text()
    with pytest.raises(InputError, match=words):
        change_members(path, *changes)
    assert path.read_text() == before


def test_the_last_good_study_holds_while_its_file_is_broken_or_gone(path):
    watched, good = watch_study(path), path.read_text()
    for spoil in (lambda: path.write_text("version = 3"), path.unlink):
        spoil()
        assert not watched.refresh() and watched.outdated and watched.value.digest == STUDY.digest
    path.write_text(good)
    change_members(path, ["ana"], [], [], [], [])
    assert watched.refresh() and not watched.outdated and not watched.value.analysts
