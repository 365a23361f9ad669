"""The deployment page's standing study, command by command."""

import json
import os
import re
import shlex
import sysconfig

import pytest

from support.commands import hushsum
from support.public_data import ROOT
from support.relays import behind, certify
from support.studies import HandStudy, free_address


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
def test_three_sites_with_no_address_reach_a_result_from_the_page_alone(tmp_path):
    page = (ROOT / "docs/deployment.md").read_text(encoding="utf-8")
    section = page.partition("## A standing study")[2].partition("\n## ")[0]
    blocks = "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL)).replace("\\\n", "")
    lines = [shlex.split(line, comments=True) for line in blocks.splitlines()]
    at_a_site = [words for words in lines if words[0] == "pip" or "north.key" in words]
    assert [words[1] for words in at_a_site] == ["install", "keygen", "serve"]

    study, address = HandStudy(tmp_path), free_address()
    for made in (study.path, *tmp_path.glob("*.key")):
        made.unlink()
    (tmp_path / "plan.toml").write_text(re.search(r"```toml\n(.*?)```", section, re.DOTALL)[1])
    authority, _ = certify(tmp_path, address.partition(":")[0])
    (tmp_path / "relay.pem").rename(tmp_path / "chain.pem")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    environment, fill = behind("", SSL_CERT_FILE=authority, PATH=path), {"hub.example.org": address}
    with study:
        for line in (words for words in lines if words[0] == "hushsum"):
            for site in study.names if {"north.key", "--state"} & set(line) else ("north",):
                text = re.sub(r"north(?=\.)|(?<=state )north", site, shlex.join(line))
                words = shlex.split(re.sub("|".join(fill), lambda found: fill[found[0]], text))
                if words[1] in ("relay", "coordinator", "serve", "run"):
                    latest = study.start(words, env=environment)
                    if words[1] == "run":
                        latest.wait_for("Waiting for approval")
                        fill["ID"] = re.search(r"request (\w+) by", latest.stderr)[1]
                    continue
                done = hushsum(*words[1:], cwd=tmp_path, env=environment)
                assert done.returncode == 0, done.stderr
                if words[1] == "keygen":
                    fill[words[2].upper().replace(".", "_")] = done.stdout.strip()
        assert latest.wait() == 0, latest.stderr
    assert "A first model" in (tmp_path / "sheet.html").read_text()
    result = json.loads((tmp_path / "first" / "result.json").read_text())
    study.assert_pooled(result["steps"]["main"])
