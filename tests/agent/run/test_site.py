"""What a standing site does with a table or a request that is amiss."""

import asyncio
import threading
import time

import msgspec
import pytest

from hushsum import ReadOptions
from hushsum_agent.owner.site_file import load_site
from hushsum_agent.run import served_table
from hushsum_agent.run.plan_task import PlanTask
from hushsum_agent.run.site import StandingSite
from hushsum_agent.run.site_files import SiteFiles
from hushsum_core.models.model import Model
from hushsum_core.protocol import standing
from hushsum_core.study.watched import Watched
from hushsum_keydist.requests import Asker
from support.keyed import standing_roster
from support.studies import synthetic_tables

STUDY, (NORTH, *_), _, ANA = standing_roster()


def ask(**model):
    return Asker(STUDY, ANA, Model(formula="y ~ a", **model), "sealed", int(time.time()))


@pytest.fixture
def path(tmp_path):
    synthetic_tables()["north"].to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


@pytest.fixture
async def verdict_on(path):
    owner, said = load_site(None, ReadOptions(), {}), asyncio.Queue()
    files = SiteFiles(Watched(lambda: STUDY), Watched(lambda: owner), NORTH)
    table = served_table.ServedTable(path, files.owner, "north")
    site = StandingSite(files, NORTH, table, path.parent, None, None, lambda line: None)
    site.connected(said.put_nowait, b"")

    async def verdict(message):
        site.receive(message)
        while not isinstance(answer := await said.get(), standing.Verdict):
            pass
        return answer

    yield verdict
    await site.close()


async def test_a_file_that_grows_while_it_is_read_is_refused(path, verdict_on, monkeypatch):
    load = PlanTask.open

    def load_and_grow(*arguments):
        load(*arguments)
        path.write_text(path.read_text() + "1,2,3\n")

    monkeypatch.setattr(PlanTask, "open", load_and_grow)
    verdict = await verdict_on(ask().ask)
    assert verdict.verdict == "refused" and "changed while it was read" in verdict.reason


async def test_a_mount_that_hangs_costs_one_request_and_no_more(verdict_on, monkeypatch):
    mount = threading.Event()
    with monkeypatch.context() as hung:
        hung.setattr(served_table, "HUNG_SECONDS", 1)
        hung.setattr(PlanTask, "open", lambda *arguments: mount.wait())
        verdict = await verdict_on(ask().ask)
    assert verdict.verdict == "failed" and "reading its table hangs" in verdict.reason
    assert (await verdict_on(ask().ask)).verdict == "ready"
    mount.set()


async def test_a_request_with_a_false_signature_is_refused(verdict_on):
    honest = ask().ask
    forged = msgspec.structs.replace(honest, signature=NORTH.sign("request", honest.body))
    verdict = await verdict_on(forged)
    assert verdict.verdict == "refused" and "signature" in verdict.reason
    assert (await verdict_on(honest)).verdict == "ready"


async def test_a_model_of_a_later_release_gets_a_refusal_and_not_silence(verdict_on, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr("hushsum_core.models.model.FAMILIES", ["unheard_of"])
        asker = ask(family="unheard_of")
    verdict = await verdict_on(asker.ask)
    assert (verdict.request, verdict.verdict) == (asker.request.id, "refused")
