"""The site file: what it says about the data, and how flags override it."""

import csv
import shlex

import pandas as pd
import pytest

from hushsum import InputError, Policy, ReadOptions
from hushsum._api.party import table_task
from hushsum_agent.owner.policy import check_columns
from hushsum_agent.owner.site_file import load_site
from hushsum_core.models.model import Model

SITE = """version = 1
[data]
path = "visits.csv"
missing = [-1, "n.a."]
[data.column.Geschlecht]
name = "sex"
levels = { W = "F", 1 = "M" }
[data.column.age]
missing = [99]
[data.column.ill]
levels = { ja = 1, nein = 0.5 }
[policy]
min_rows = 2
allow_columns = ["sex", "age", "ill", "weight"]
"""
TABLE = "Geschlecht;age;ill;weight\nW;40,5;ja;99\n1,0;50;nein;70\nM;99,0;ja;80\nW;60;ja;-1\n"


def load(folder, formula="ill ~ .", site=SITE, data=None):
    (folder / "site.toml").write_text(site)
    (folder / "visits.csv").write_text(TABLE)
    owner = load_site(folder / "site.toml", ReadOptions(), {})
    task = table_task(owner, data)
    task.load(Model(formula=formula), owner.policy, "north")
    return task.frame


@pytest.mark.parametrize("typed", [False, True])
def test_columns_are_renamed_recoded_and_given_their_own_missing_codes(typed, tmp_path):
    frame = pd.DataFrame(
        {
            "Geschlecht": ["W", "1", "M", "W"],
            "age": [40.5, 50, 99, 60],
            "ill": ["ja", "nein", "ja", "ja"],
            "weight": [99, 70, 80, -1],
        }
    )
    site = load(tmp_path, data=frame if typed else None)
    numbers = {name: values.tolist() for name, values in site.data.numbers.items()}
    assert numbers == {"age": [40.5, 50], "ill": [1, 0.5], "weight": [99, 70]}
    assert (site.columns_used[0], *site.levels.values()) == ("sex", {"F": 1, "M": 1})


def test_flags_override_the_file_and_a_file_turns_the_guards_on(tmp_path):
    (path := tmp_path / "site.toml").write_text(SITE)
    site = load_site(path, ReadOptions(missing=("?",)), {"min_rows": 0})
    assert (site.data.missing, site.data.path) == (("?",), str(tmp_path / "visits.csv"))
    columns = ["sex", "age", "ill", "weight"]
    assert site.policy == Policy(min_count=3, allow_columns=columns)
    assert load_site(None, ReadOptions(), {}).policy == Policy()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "", "version is missing"),
        ("version = 1", "version = 2", "reads `version = 1`, not 2"),
        ("min_rows", "min_row", r"'min_row' in \[policy\]. Did you mean 'min_rows'"),
        ("[policy]", "[polcy]", "Did you mean 'policy'"),
        ('name = "sex"', 'nmae = "sex"', r"'nmae' in \[data.column.Geschlecht\]"),
        ("min_rows = 2", "min_count = 0", "--min-count is 0"),
        ("min_rows = 2", 'min_rows = "2"', "Expected `int`"),
        ("min_rows = 2", 'fingerprint = "abc"', "12 to 64 hexadecimal"),
        ("min_rows = 2", 'allow_settings = ["sead"]', "Did you mean 'seed'"),
        ("column.age", "column.aeg", "no column 'aeg'"),
        ('name = "sex"', 'name = "Age"', "a name that is taken"),
        ('"sex", "age"', '"Geschlecht", "age"', "To permit 'sex'"),
    ],
)
def test_a_slip_is_named(old, new, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, site=SITE.replace(old, new))


def test_a_renamed_column_is_gone_under_its_old_name(tmp_path):
    with pytest.raises(InputError, match="renames 'Geschlecht'"):
        load(tmp_path, "ill ~ Geschlecht", SITE.partition("[policy]")[0])


def test_the_advised_flag_keeps_what_the_file_allows():
    with pytest.raises(InputError) as refusal:
        check_columns(Policy(allow_columns=["sex", 'a, "b"']), ["sex", "$(x) y"])
    words = shlex.split(str(refusal.value).partition("give ")[2].partition(", or add")[0])
    assert words[0] == "--allow-columns"
    assert next(csv.reader(words[1:])) == ["sex", 'a, "b"', "$(x) y"]
