"""What a small installation lacks, and which commands it can run."""

from importlib.util import find_spec

from hushsum_core.errors import InputError, listed

# The others read tables, and must not find out only at the end of a run that they cannot finish.
COMMANDS_WITHOUT_TABLES = ("demo", "keygen", "init", "member", "check", "coordinator", "relay")
_FOR_TABLES = ("formulaic", "pandas", "pyarrow", "scipy")


def require_table_libraries() -> None:
    if missing := [name for name in _FOR_TABLES if find_spec(name) is None]:
        raise lacking(missing)


def lacking(modules: list[str]) -> InputError:
    return InputError(
        f"This needs {listed(modules)}, which this installation lacks. Install all of Hushsum, "
        "with `pip install .` in a clone."
    )
