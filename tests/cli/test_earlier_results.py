"""`--out` never loses another model's result, and never leaves an old one looking current."""

import hushsum
from support import commands
from support.studies import synthetic_tables


def test_another_result_is_set_aside(tmp_path):
    for name, table in synthetic_tables().items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    out = tmp_path / "out"

    def fit(formula):
        return commands.hushsum("fit", *tmp_path.glob("*.csv"), "--formula", formula, "--out", out)

    def kept():
        return sorted(list(hushsum.load_result(f).coefficients)[1] for f in out.glob("earlier/*"))

    assert "earlier" not in fit("y ~ a").stderr + fit("y ~ a").stderr
    assert len(list(out.iterdir())) == 4
    assert f"is kept in {out / 'earlier'}" in fit("y ~ b").stderr
    latest = hushsum.load_result(out)
    assert kept() == ["a"] and "b" in latest.coefficients

    failed = fit("y ~ absent")
    assert failed.returncode == 2 and "is kept in" in failed.stderr
    assert [path.name for path in out.iterdir()] == ["earlier"] and kept() == ["a", "b"]

    hushsum.load_result(min(out.glob("earlier/*"))).save(out)
    latest.save(out)
    assert kept() == ["a", "a", "b"]
