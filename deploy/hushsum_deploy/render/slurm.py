"""An sbatch script that puts each rank on the node where its key and data are."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from hushsum_core.errors import InputError
from hushsum_core.study import Study
from hushsum_core.study.file import STUDY_FILE, bundle
from hushsum_deploy.placement import Choices, Placement
from hushsum_deploy.render.folder import Rendering

_SCRIPT = "hushsum.sbatch"
_LOOPBACK = re.compile(r"localhost|::1|127(\.[0-9]+){3}")
# With `drop_absent`, neither a failed rank nor a failed node may end the others.
_GO_ON = ["--kill-on-bad-exit=0", "--no-kill", "--wait=0"]
_DESPITE_A_LOSS = """\
touch {started}
{step} && exit
code=$?
# srun reports a party that was dropped. The job has succeeded if the others saved a result.
[ -n "$(find {results} -name result.json -newer {started})" ] || exit $code"""


def render_slurm(
    study: Study, members: Sequence[Placement], folder: Path, choices: Choices
) -> Rendering:
    """`folder` is a full path, which every node sees."""
    if len({member.command for member in members}) > 1:
        raise InputError("All ranks run one command. Give --command without a name.")
    allocation, distribution = _placing(members)
    on_failure = _GO_ON if study.run.drop_absent else ["--kill-on-bad-exit=1"]
    if study.run.drop_absent:
        allocation.append("--no-kill")
    srun = ["srun", f"--ntasks={len(members)}", *distribution, *on_failure, "--label"]
    rank = [*members[0].command, "deploy", "rank", str(folder / STUDY_FILE)]
    options = [f"--out={folder / 'results'}"]
    for option in ("key", "data", "flags"):
        options += [f"--{option}={entry}" for entry in getattr(choices, option)]
    step = " \\\n  ".join([shlex.join(srun), shlex.join(rank), *map(shlex.quote, options)])
    started, results = (shlex.quote(str(folder / name)) for name in ("started", "results"))
    lines = [
        "#!/bin/sh",
        *(f"#SBATCH {option}" for option in ("--job-name=hushsum", *allocation)),
        _DESPITE_A_LOSS.format(step=step, started=started, results=results)
        if study.run.drop_absent
        else f"exec {step}",
    ]
    return Rendering(
        {_SCRIPT: "\n".join(lines) + "\n", **bundle(study)},
        f"sbatch {shlex.quote(str(folder / _SCRIPT))}",
    )


def _placing(members: Sequence[Placement]) -> tuple[list[str], list[str]]:
    """Options for sbatch and for srun. A study on loopback runs on any one node."""
    hosts = [member.host for member in members]
    if all(_LOOPBACK.fullmatch(host) for host in hosts):
        return ["--nodes=1", f"--ntasks={len(members)}"], []
    for member in members:
        if not re.fullmatch(r"(?![0-9.]+$)\w[\w.-]*", member.host, re.ASCII):
            raise InputError(
                f"{member.host} is not the name of a Slurm node. Give the node of {member.name} "
                "with --host NAME=NODE."
            )
    ranks_on = Counter(hosts)
    allocation = [
        f"--nodes={len(ranks_on)}",
        f"--nodelist={','.join(ranks_on)}",
        f"--ntasks-per-node={max(ranks_on.values())}",
    ]
    return allocation, ["--distribution=arbitrary", f"--nodelist={','.join(hosts)}"]
