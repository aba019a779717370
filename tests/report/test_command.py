import subprocess
import sys

import pytest

from heliocast.cli.main import main


def test_a_second_report_leaves_no_stale_table(tmp_path, monkeypatch, make_table, capsys):
    monkeypatch.chdir(tmp_path)
    make_table("one", band=True).to_csv("a.csv")
    make_table("two", 50).to_parquet("b.parquet")
    assert main(["report", "runs=[a.csv,*.csv]", "runs=b.parquet"]) == 0
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()[3:5]] == ["one", "two"]
    assert (tmp_path / "report_tables/reliability.csv").exists()
    assert (tmp_path / "report_figures/reliability.pdf").exists()
    (tmp_path / "report_figures/mine.pdf").touch()
    assert main(["report", "runs=b.parquet", "figures=false"]) == 0
    assert not (tmp_path / "report_tables/reliability.csv").exists()
    assert [path.name for path in tmp_path.glob("report_figures/*")] == ["mine.pdf"]


HEAD = "issue_time,end,forecast,observed\n"
ROW = "2024-01-01T11:00Z,2024-01-01T12:00Z,1,2\n"


@pytest.mark.parametrize(
    ("words", "content", "message"),
    [
        ([], "", "runs="),
        (["runs=t.csv", "figures=gif"], HEAD + ROW, "pdf, svg"),
        (["runs=t.csv", "score.rank_by=mea"], HEAD + ROW, "not a score to rank by"),
        (["runs=t.csv", "score.rank_by=crps"], HEAD + ROW, "no crps to rank by"),
        (["runs=t.csv", "reference=x"], HEAD + ROW, "none of the compared runs"),
        (["runs=nowhere"], "", "matches no run"),
        (["runs=t.csv", "out=t.csv"], HEAD + ROW, "HTML file"),
        (["runs=t.csv", "data.local_timezone=Mars"], HEAD + ROW, "not a time zone"),
        (["runs=t.csv"], "", "cannot be read"),
        (["runs=t.csv"], HEAD, "no rows"),
        (["runs=t.csv"], "time,ghi\n1,2\n", "needs the columns end, forecast"),
        (["runs=t.csv"], HEAD + ROW + ROW, "several forecasts"),
        (["runs=t.csv"], HEAD + ROW.replace(",1,", ",high,"), "'high' in the column forecast"),
        (["runs=t.csv"], HEAD + "1/2/24,1/3/24,1,2\n", "'1/2/24' in the column issue_time"),
        (["runs=t.csv"], HEAD + ROW.replace("11:", "13:"), "before their issue_time"),
        (["runs=t.csv"], HEAD + ROW.replace(",2\n", ",\n"), "column observed"),
        (["runs=t.csv"], f"scored,{HEAD}maybe,{ROW}", "not true or false"),
    ],
)
def test_mistakes_are_explained(tmp_path, monkeypatch, capsys, words, content, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text(content)
    assert main(["report", *words]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_a_single_row_makes_a_report(tmp_path):
    (tmp_path / "t.csv").write_text(HEAD + ROW)
    assert main(["report", f"runs={tmp_path}", f"out={tmp_path}/r.html"]) == 0
    assert "too short to rule out chance" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_report_needs_no_training_library():
    code = (
        "import sys, heliocast.cli.report, heliocast.report.comparison.page;"
        "assert not {'torch', 'hydra', 'lightning'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
