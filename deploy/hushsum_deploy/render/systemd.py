"""systemd units, one for each member. None is enabled: a study runs once, not at each boot."""

import getpass
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from hushsum_core.errors import InputError
from hushsum_core.study import Study
from hushsum_core.study.file import STUDY_FILE, bundle
from hushsum_deploy.placement import Placement
from hushsum_deploy.render.folder import FINAL_EXIT_CODES, MOST_STARTS, Rendering

_UNIT = """\
[Unit]
Description=Hushsum {role} ({label})
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=1h
StartLimitBurst={starts}

[Service]
Type=exec
User={user}
ExecStart={command}
Restart=on-failure
RestartPreventExitStatus={final}
StateDirectory=hushsum/{label}
StateDirectoryMode=0700
NoNewPrivileges=yes
PrivateDevices=yes
PrivateTmp=yes
ProtectHome=read-only
ProtectSystem=strict
"""


def render_systemd(
    study: Study, members: Sequence[Placement], folder: Path, user: str | None
) -> Rendering:
    """`folder` is a full path."""
    user = user or _own_account()
    if not re.fullmatch(r"\w[\w.@-]*", user, re.ASCII):
        raise InputError(f"{user!r} is not the name of an account. Give one with --user.")
    units = {f"hushsum-{member.label}.service": _unit(member, folder, user) for member in members}
    paths = shlex.join(str(folder / name) for name in units)
    return Rendering(
        units | bundle(study),
        f"# The account {user} must be able to read the key, the data and the study.\n"
        f"sudo cp {paths} /etc/systemd/system/\n"
        f"sudo systemctl daemon-reload\nsudo systemctl start {' '.join(units)}",
    )


def _own_account() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return ""


def _unit(member: Placement, folder: Path, user: str) -> str:
    study, out = str(folder / STUDY_FILE), f"/var/lib/hushsum/{member.label}"
    program, *words = [*member.command, *member.anchored().arguments(study, out)]
    if not program.startswith("/") or re.search(r"""["'\\]""", program):
        raise InputError(
            f"systemd cannot start {program!r}. Give --command a full path with no quotes in it."
        )
    # Variables are put in everywhere but in the program's path.
    command = [_quote(program), *(_quote(word.replace("$", "$$")) for word in words)]
    return _UNIT.format(
        role=member.role,
        label=member.label,
        user=user,
        command=" ".join(command),
        starts=MOST_STARTS,
        final=" ".join(map(str, FINAL_EXIT_CODES)),
    )


def _quote(word: str) -> str:
    if re.fullmatch(r"[\w./=,-]+", word, re.ASCII):
        return word
    escaped = re.sub(r'["\\\x00-\x1f\x7f]', lambda found: f"\\x{ord(found[0]):02x}", word)
    return '"' + escaped.replace("%", "%%") + '"'
