import re

import msgspec
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hushsum_core.errors import InputError, PartyError
from hushsum_core.study.file import parse_study
from hushsum_deploy.placement import Choices, labels_for, plan_placements
from hushsum_deploy.ssh.launcher import joint_result
from support.studies import HandStudy


@pytest.fixture
def plan(tmp_path):
    text = HandStudy(tmp_path).path.read_text()

    def plan(third="east", **choices):
        study = parse_study(text.replace("parties.east", f'parties."{third}"'), tmp_path)
        return {site.name: site for site in plan_placements(study, Choices(**choices))}

    return plan


def test_a_named_choice_beats_the_general_one_and_flags_add_up(plan):
    sites = plan(
        data=["south=a=b.xlsx", "/srv/{name}.csv"],
        flags=["south=--sheet 'My data'", "--min-rows=5", "coordinator=--http 8080"],
        host=["me@{host}"],
    )
    assert sites["north"].arguments("s.toml", "out") == [
        "agent", "s.toml", "--key=north.key", "--data=/srv/north.csv", "--out=out", "--min-rows=5"
    ]  # fmt: skip
    assert sites["south"].data == "a=b.xlsx"
    assert sites["south"].flags == ("--min-rows=5", "--sheet", "My data")
    assert sites["coordinator"].flags == ("--http", "8080")
    assert sites["east"].host == f"me@{sites['east'].address.host}"


def test_a_name_cannot_take_a_policy_away(plan):
    assert plan("--min-rows", flags=["--min-rows=50"])["north"].flags == ("--min-rows=50",)


@pytest.mark.parametrize(
    ("third", "choices", "message"),
    [
        ("east", {"data": ["nroth=x.csv"]}, "Did you mean 'north'"),
        ("east", {"data": ["coordinator=x.csv"]}, "takes no data"),
        ("east", {"key": ["north="]}, "is empty"),
        ("east", {"key": ["a\nb"]}, "unprintable"),
        ("east", {"flags": ["--sheet 'open"]}, "No closing quotation"),
        ("../other", {}, "another folder"),
        ("-oProxyCommand=x", {"host": ["{name}"]}, "cannot be the host"),
        ("coordinator", {}, "Rename it"),
    ],
)
def test_bad_choices_are_named(plan, third, choices, message):
    with pytest.raises(InputError, match=message):
        _ = plan(third, **choices)[third].host


@given(st.lists(st.text("aA-_ É北", min_size=1, max_size=4), unique=True))
@example(["Coordinator", "a" * 60, "a" * 61, "a" * 29 + " b", "a" * 30])
def test_labels_are_distinct_and_fit_a_service_name(names):
    labels = labels_for(names)
    assert len({"coordinator", *labels}) == len(names) + 1
    assert all(re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,38}[a-z0-9])?", label) for label in labels)


def test_fetched_results_must_agree():
    def result(slope):
        traffic = {"messages": 1, "bytes_sent": 10, "resends": 0, "refused": 2}
        return msgspec.json.encode({"parties": [], "coefficients": [slope], "traffic": traffic})

    assert joint_result({"a": result(1), "b": result(1)}, dict)["traffic"]["bytes_sent"] == 20
    with pytest.raises(PartyError, match="a and b differ"):
        joint_result({"a": result(1), "b": result(2)}, dict)
