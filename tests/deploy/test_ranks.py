import json
import shutil
import subprocess

import pytest

from hushsum_core.errors import InputError
from hushsum_core.study.file import load_study
from hushsum_deploy.placement import find_rank
from support.commands import ENVIRONMENT, HUSHSUM, hushsum
from support.engines import render
from support.namespaces import needs_namespaces
from support.sites import add_relay, spread_study
from support.slurm import Slurm, needs_slurm
from support.sshd import Logins, needs_sshd
from support.studies import HandStudy

SLURM_STEP = {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "4"}


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        (SLURM_STEP, 1),
        ({"PMI_RANK": "3", "PMI_SIZE": "4"}, 3),
        (SLURM_STEP | {"OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_SIZE": "4"}, 2),
        ({}, "has no rank"),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, "has no rank"),
        ({"PMI_RANK": "0", "PMI_SIZE": "3"}, "needs 4 ranks"),
        ({"PMI_RANK": "4", "PMI_SIZE": "5"}, "needs 4 ranks"),
    ],
)
def test_the_rank_comes_from_the_launcher_and_must_fit(tmp_path, environment, expected):
    study = load_study(HandStudy(tmp_path).path)
    if isinstance(expected, int):
        assert find_rank(study, environment) == expected
    else:
        with pytest.raises(InputError, match=expected):
            find_rank(study, environment)


def test_a_rank_exits_with_the_code_of_its_part(tmp_path):
    study = HandStudy(tmp_path)
    first = ENVIRONMENT | SLURM_STEP | {"SLURM_PROCID": "0"}
    done = hushsum("deploy", "rank", study.path, "--key=coordinator=missing.key", env=first)
    assert done.returncode == 2
    assert "missing.key" in done.stderr


@needs_namespaces
@needs_sshd
@pytest.mark.skipif(not shutil.which("orted"), reason="needs Open MPI")
def test_mpirun_gives_each_host_its_part(tmp_path):
    with spread_study(tmp_path, family="poisson") as (hosts, study):
        logins = Logins(hosts, study)
        mpirun = ["mpirun", "--allow-run-as-root", "--mca", "plm_rsh_agent", logins.client]
        mpirun += ["--mca", "plm_rsh_no_tree_spawn", "1", "--bind-to", "none", "-n", "5"]
        mpirun += ["--host", ",".join(hosts.ip[name] for name in logins.members)]
        rank = ["deploy", "rank", study.path, "--key=~/{name}.key", "--data=~/{name}.csv", "--json"]
        study.assert_pooled(study.start([*hosts.prefix("desk"), *mpirun, *HUSHSUM, *rank]).json())


@needs_namespaces
@needs_slurm
def test_the_sbatch_script_runs_each_member_on_its_node(tmp_path):
    # Ranks 0 and 2 share a node, which no usual distribution would give.
    addresses = {"coordinator": "east:7399", "north": "north:7400", "east": "east:7400"}
    with spread_study(tmp_path, ("north", "east"), addresses) as (hosts, study):
        slurm = Slurm(hosts, study)
        study.data("east").rename(tmp_path / "$(it's) 100%.csv")
        options = ["--data=east=$(it's) 100%.csv", "--flags=--min-parties 2"]
        assert hushsum("deploy", "slurm", study.path, *options, cwd=tmp_path).returncode == 0
        state = slurm.job("hushsum-slurm/hushsum.sbatch")
        assert state == "COMPLETED", (tmp_path / "job.log").read_text()
        for name in study.names:
            result = tmp_path / "hushsum-slurm" / "results" / name / "result.json"
            study.assert_pooled(json.loads(result.read_text()))


@needs_namespaces
@needs_slurm
def test_a_job_of_members_with_no_address_goes_on_without_a_failed_rank(tmp_path):
    names = ("north", "south", "east")
    with spread_study(tmp_path, names, drop_absent=True, timeout=10) as (hosts, study):
        add_relay(study, f"ws://{hosts.ip['desk']}:7402", ("coordinator", *names))
        study.start([*hosts.prefix("desk"), *HUSHSUM, "relay", study.path])
        slurm = Slurm(hosts, study)
        study.key("east").unlink()
        options = ["--host={name}", "--flags=--min-parties 2 --allow-settings drop_absent"]
        assert hushsum("deploy", "slurm", study.path, *options, cwd=tmp_path).returncode == 0
        state = slurm.job("hushsum-slurm/hushsum.sbatch")
        assert state == "COMPLETED", (tmp_path / "job.log").read_text()
        result = tmp_path / "hushsum-slurm" / "results" / "south" / "result.json"
        study.assert_pooled(json.loads(result.read_text()), names[:2])


def test_an_earlier_result_does_not_make_a_failed_job_succeed(tmp_path):
    folder = render("slurm", HandStudy(tmp_path, drop_absent=True))
    (folder / "results" / "north").mkdir(parents=True)
    (folder / "results" / "north" / "result.json").touch()
    job = ["sh", "-c", 'srun() { return 4; }; . "$0"', folder / "hushsum.sbatch"]
    assert subprocess.run(job).returncode == 4
