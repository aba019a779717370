"""Every made-up fault and real export in ../shared, through `heliocast inspect`."""

from pathlib import Path

import pandas as pd
import pytest
import yaml

from heliocast.cli.main import main

SHARED = Path(__file__).resolve().parents[3] / "shared"
CASES = {
    f"{folder}/{name}": case
    for folder in ("faults", "exports", "meters")
    if (SHARED / folder).is_dir()
    for name, case in yaml.safe_load((SHARED / folder / "cases.yaml").read_bytes()).items()
}


def typed(value):
    return f"[{','.join(value)}]" if isinstance(value, list) else value


@pytest.mark.parametrize("name", CASES)
def test_case(shared, tmp_path, capsys, name):
    case, out = CASES[name], tmp_path / "clean.csv"
    keys = [f"data.{key}={typed(value)}" for key, value in case["keys"].items()]
    code = main(["inspect", f"data.path={shared / name}", *keys, f"out={out}"])
    # The file's name must not be what gives the word away.
    said = " ".join(" ".join(capsys.readouterr()).split()).replace(Path(name).stem, "")
    assert code == (2 if case.get("refused") else 0), said
    assert case.get("says", "") in said
    assert "never" not in case or case["never"] not in said
    if "at" not in case:
        return
    table = pd.read_csv(out, parse_dates=["start", "end"], dtype={"flag": "str"})
    (row,) = table[(table["start"] <= case["at"]) & (case["at"] < table["end"])].to_dict("records")
    assert pd.notna(row["flag"]) == case.get("flagged", False)
    for target in {"ghi", "power"} & set(case):
        assert row[target] == pytest.approx(case[target], rel=0.03)
