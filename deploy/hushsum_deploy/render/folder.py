"""A rendering, and writing it to a folder without costing anyone a file of their own."""

from dataclasses import dataclass
from pathlib import Path

from hushsum_core.errors import FINAL_EXIT_CODES, InputError
from hushsum_core.files import prepare_folder, write_atomically

MOST_STARTS = 5
# For `sh -c`, before a command. Compose's own `restart` cannot tell a crash from a refusal, and
# systemd's own limit counts manual starts too.
RESTART_LOOP = (
    f"for start in {' '.join(str(start + 1) for start in range(MOST_STARTS))}; do "
    '"$0" "$@"; code=$?; '
    f"case $code in {'|'.join(map(str, (0, *FINAL_EXIT_CODES)))}) break;; esac; done; exit $code"
)

_MARK = "# Written by `hushsum deploy`, which replaces this file when it runs again.\n"


@dataclass(frozen=True)
class Rendering:
    """The files for one engine, as text by name, and `advice` on how to use them."""

    files: dict[str, str]
    advice: str
    folders: tuple[str, ...] = ()


def write_rendering(rendering: Rendering, folder: Path) -> None:
    prepare_folder(folder, "the files", "--out")
    try:
        for path in (folder / name for name in rendering.files):
            if path.exists() and _MARK.encode() not in path.read_bytes():
                raise InputError(f"{path} is not from `hushsum deploy`. Give another --out.")
        for name, text in rendering.files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            start = text.index("\n") + 1 if name.endswith((".sh", ".sbatch")) else 0
            write_atomically(folder / name, (text[:start] + _MARK + text[start:]).encode())
        for name in rendering.folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Check --out.") from None
