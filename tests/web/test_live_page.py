import json
import os
import re
import subprocess

import pytest

from support.commands import ENVIRONMENT, HUSHSUM, PATIENCE, Background, wait_until
from support.pages import HOSTILE_NAMES, fetch, metrics_of, page_url, party_of, scrape
from support.studies import HandStudy


def await_text(browser, selector, *expected):
    wait_until(lambda: browser.texts(selector) == list(expected), f"{selector} is {expected}")


def await_notice(browser, which):
    wait_until(lambda: browser.each(".notice:not([hidden])", "e.id") == [which], f"it is {which}")


@pytest.fixture(scope="module")
def watched(browser, tmp_path_factory):
    """One real study, watched from before the first party joins until after the end."""
    folder, seen = tmp_path_factory.mktemp("watched"), {}
    with HandStudy(folder, timeout=PATIENCE) as study:
        coordinator = study.coordinator("--http", "0", "--out", "log")
        url = page_url(coordinator)
        browser.open(url)
        await_text(browser, "#sentence", "Waiting for north, south, east.")
        agents = [study.agent("north", "--out", "result"), study.agent("east")]
        await_text(browser, "#parties .badge", "joined", "missing", "joined")
        seen["waiting"] = browser.texts("#sentence"), browser.facts(".tiles"), scrape(url)
        agents.append(study.agent("south"))
        seen["results"] = [agent.json() for agent in agents]
        assert coordinator.wait() == 0
        await_notice(browser, "ended")
        seen["badges"], seen["page"] = browser.texts(".badge"), browser.texts("main")[0]
        seen["requests"] = {request.removeprefix(url) for request in browser.requests()}
        seen["complaints"] = browser.complaints()
    seen["log"] = (folder / "log" / "metrics.jsonl").read_text(encoding="utf-8")
    seen["report"] = (folder / "result" / "report.html").read_text(encoding="utf-8")
    return seen


def test_a_study_is_followed_from_the_first_party_to_past_the_end(watched):
    sentence, tiles, samples = watched["waiting"]
    assert (sentence, tiles["Joined"]) == (["Waiting for south."], "2 of 3")
    assert samples["hushsum_state", "waiting"] == 1
    assert watched["badges"] == ["Done", "done", "done", "done"]
    assert (watched["requests"], watched["complaints"]) == ({"", "events"}, [])
    lines = [json.loads(line) for line in watched["log"].splitlines()]
    assert (lines[0]["state"], lines[-1]["state"]) == ("waiting", "done")
    assert "Intercept" not in watched["page"] + watched["log"]
    assert "<bdi>north</bdi> alone" in watched["report"]


def test_the_last_metrics_agree_with_the_results(watched):
    last = json.loads(watched["log"].splitlines()[-1])
    assert last["round"] == watched["results"][0]["rounds"]
    assert {party["name"]: party["messages"] for party in last["parties"]} == {
        result["traffic"]["counted"][0]: result["traffic"]["messages"]
        for result in watched["results"]
    }


def test_the_page_shows_each_figure_and_names_stay_text(browser, site):
    browser.open(site.url)
    await_text(browser, "#state", "Starting")
    slow = HOSTILE_NAMES[0]
    parties = tuple(
        party_of(name, note=name, waiting_for=None if name == slow else slow)
        for name in HOSTILE_NAMES
    )
    site.show(metrics_of(HOSTILE_NAMES, parties=parties))
    await_text(browser, "#sentence", f"Waiting for {slow}.")
    assert browser.facts(".tiles") == {
        "Joined": "6 of 6",
        "Round": "120",
        "Rounds/s": "30",
        "Distance": "2e-05",
        "Method": "tracking",
        "Time": "4.0 s",
        "Sent": "240 kB",
        "Messages": "1,800",
        "Resends": "12",
        "Refused": "6",
        "Turned away": "7",
        "Attempt": "1",
    }
    assert "17 of 18 edges" in browser.texts("figcaption")[0]
    assert browser.each(".graph path", "e.getAttribute('d').split('Q').length - 1") == [1, 17]
    assert browser.texts(".graph title") == list(HOSTILE_NAMES)
    assert browser.texts("tbody th") == [name + name for name in HOSTILE_NAMES]
    assert browser.texts("main img, main script") == []
    assert browser.spilling() == []

    site.show(metrics_of(state="failed", reason=f"{slow} stopped the run."))
    await_text(browser, "#sentence", f"{slow} stopped the run.")
    assert browser.texts(".badge") == ["Failed", "stopped", "stopped", "stopped"]
    assert browser.complaints() == []


def test_an_interrupted_run_is_not_left_looking_alive(browser, site):
    browser.open(site.url)
    assert site.opened.wait(PATIENCE)
    site.show(metrics_of(round=77))
    site.close()
    await_notice(browser, "ended")
    assert browser.texts("#state") == ["Stopped"]
    assert browser.facts(".tiles")["Round"] == "77"


def test_a_killed_coordinator_leaves_its_last_state(browser, tmp_path):
    with HandStudy(tmp_path, timeout=PATIENCE) as study:
        coordinator = study.coordinator("--http", ":0", "--quiet")
        browser.open(page_url(coordinator))
        await_text(browser, "#parties .badge", "missing", "missing", "missing")
        coordinator.process.kill()
        await_notice(browser, "lost")
        assert browser.texts("#sentence") == ["Waiting for north, south, east."]
        # Or the page would go on calling a port that is no longer ours.
        browser.open("about:blank")


def test_a_demo_in_a_script_waits_for_nobody():
    demo = Background([*HUSHSUM, "demo", "--agents", "3", "--http", "0"])
    try:
        assert re.fullmatch(r"http://127\.0\.0\.1:[1-9][0-9]*/", page_url(demo))
        assert demo.wait() == 0
        assert "when you open" not in demo.stderr
    finally:
        demo.end()


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_demo_at_a_terminal_starts_when_its_page_is_opened():
    ours, theirs = os.openpty()
    command = [*HUSHSUM, "demo", "--agents", "3", "--http", "0"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    demo = subprocess.Popen(command, env=ENVIRONMENT | {"TERM": "dumb"}, **streams)
    os.close(theirs)
    try:
        with os.fdopen(ours, encoding="utf-8") as terminal:
            url = terminal.readline().split()[-1]
            assert "starts when you open the page" in terminal.readline()
            events = fetch(url + "events")[1].strip().split("\n\n")
            assert demo.wait(PATIENCE) == 0
    finally:
        demo.kill()
        demo.wait()
    assert "Starting" in events[0]
    assert events[-1].startswith("event: last") and "Done" in events[-1]
