"""systemd units, one for each member. A relay and a standing study start at each boot."""

import getpass
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from hushsum_core.errors import InputError
from hushsum_core.study import Study
from hushsum_core.study.file import STUDY_FILE, bundle
from hushsum_deploy.placement import Placement
from hushsum_deploy.render.folder import RESTART_LOOP, Rendering
from hushsum_deploy.render.relay import check_tls

STATE_FOLDER = "/var/lib/hushsum"
_UNIT = """\
[Unit]
Description=Hushsum {role} ({label})
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
Type=exec
User={user}
ExecStart={command}
RestartSec=1
NoNewPrivileges=yes
PrivateDevices=yes
PrivateTmp=yes
ProtectHome=read-only
ProtectSystem=strict
"""
# The shell's loop restarts a crash, and systemd restarts a shell that was killed.
_RUNS_ONCE = """\
Restart=on-abnormal
OOMPolicy=continue
"""
_KEEPS_FILES = """\
StateDirectory=hushsum/{state}
StateDirectoryMode=0700
"""
_STAYS_UP = """\
Restart=always
AmbientCapabilities=CAP_NET_BIND_SERVICE

[Install]
WantedBy=multi-user.target
"""


def render_systemd(
    study: Study, members: Sequence[Placement], folder: Path, user: str | None
) -> Rendering:
    """`folder` is a full path."""
    user = user or _own_account()
    if not re.fullmatch(r"\w[\w.@-]*", user, re.ASCII):
        raise InputError(f"{user!r} is not the name of an account. Give one with --user.")
    check_tls(study, members)
    units = {
        f"{member.service}.service": _unit(member.anchored(), folder, user) for member in members
    }
    paths = shlex.join(str(folder / name) for name in units)
    enable = "".join(f"sudo systemctl enable {m.service}.service\n" for m in members if m.stays_up)
    return Rendering(
        units | bundle(study),
        f"# The account {user} must be able to read the study, and each key and table.\n"
        f"sudo cp {paths} /etc/systemd/system/\n"
        f"sudo systemctl daemon-reload\n{enable}sudo systemctl start {' '.join(units)}",
    )


def _own_account() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return ""


def _unit(member: Placement, folder: Path, user: str) -> str:
    study = str(folder / STUDY_FILE)
    out = f"{STATE_FOLDER}/{member.state}"
    words = [*member.command, *member.arguments(study, out)]
    if not words[0].startswith("/"):
        raise InputError(f"systemd cannot start {words[0]!r}. Give --command a full path.")
    script = 'exec "$0" "$@"' if member.stays_up else RESTART_LOOP
    command = " ".join(
        _quote(word.replace("$", "$$")) for word in ("/bin/sh", "-c", script, *words)
    )
    unit = _UNIT.format(role=member.role, label=member.label, user=user, command=command)
    if member.env:
        unit += f"EnvironmentFile={_pattern(member.env)}\n"
    if member.keeps_files:
        unit += _KEEPS_FILES.format(state=member.state)
    return unit + (_STAYS_UP if member.stays_up else _RUNS_ONCE)


def _pattern(path: str) -> str:
    """EnvironmentFile takes no quotes, and reads its path as a wildcard pattern."""
    if not path.isprintable() or path.endswith(("\\", " ")):
        raise InputError(f"systemd cannot read {path!r}. Give --env a plainer path.")
    return re.sub(r"[\\*?[]", r"\\\g<0>", path).replace("%", "%%")


def _quote(word: str) -> str:
    if re.fullmatch(r"[\w./=,-]+", word, re.ASCII):
        return word
    escaped = re.sub(r'["\\\x00-\x1f\x7f]', lambda found: f"\\x{ord(found[0]):02x}", word)
    return '"' + escaped.replace("%", "%%") + '"'
