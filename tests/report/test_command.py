import shutil
import subprocess
import sys

import pandas as pd
import pytest
from browser import open_page

from heliocast.cli.main import main

NAME = r"=1+1 </script><img src=x onerror=alert(1)> <b>50%</b> a_b & \input{x} $ #"
SITE = "[Zürich] <i>--</i>"


@pytest.fixture(scope="module")
def report(tmp_path_factory, make_table, write_run):
    folder = tmp_path_factory.mktemp("report")
    for site in (SITE, "other"):
        for number, run in enumerate([NAME, "plain"]):
            table = make_table(run, 30 + 9 * number, number, site, band=not number).assign(
                model="m"
            )
            write_run(folder / f"runs/{len(site)},{number}", table, {"model.<u>": f"<s>{number}"})
    write_run(folder / "runs/failed", table, status="failed", error="<b>cause</b>")
    assert main(["report", f"runs={folder}/runs", f"out={folder}/new/r.html"]) == 0
    return folder / "new/r.html"


def test_the_page_works_offline_and_names_stay_text(report):
    with open_page(report) as (page, problems):
        page.wait_for_selector("#series .scatterlayer path")
        assert page.inner_text("#verdict").startswith(f"{NAME} is the best of 2 runs")
        assert page.locator(".chart:not(:has(.trace))").count() == 0
        assert page.locator(".chart .box").count() == 4 * 2
        assert page.locator("img, b, i, u, s").count() == 0
        assert page.locator("#series .legendtext").all_text_contents() == [
            "10 to 90 %",
            "measured",
            NAME,
        ]
        assert NAME in page.locator(".chart .legendtext").all_text_contents()
        assert {SITE, "<s>0"} <= set(page.locator(".xtick text").all_text_contents())

        span = "document.getElementById('series').layout.xaxis.range"
        before = page.evaluate(span)
        plot = page.locator("#series .nsewdrag")
        plot.drag_to(
            plot,
            source_position={"x": 200, "y": 90},
            target_position={"x": 500, "y": 92},
            force=True,
            steps=5,
        )
        page.wait_for_function(f"(first) => {span}[0] > first", arg=before[0])
        zoomed = page.evaluate(span)
        page.select_option("#pick-run", "plain")
        assert page.locator("#series .legendtext").all_text_contents() == ["measured", "plain"]
        assert page.evaluate(span) == zoomed

        with page.expect_download() as download:
            page.get_by_text("Save as CSV").first.click()
        saved = download.value.path().read_bytes()
        assert saved == (report.parent / "r_tables/leaderboard.csv").read_bytes()
        assert problems == []


def test_names_stay_text_in_csv_and_latex(report):
    tables = report.parent / "r_tables"
    assert pd.read_csv(tables / "leaderboard.csv")["run"][0] == f"'{NAME}"
    latex = (tables / "site.tex").read_text(encoding="utf-8")
    assert r"a\_b \& \textbackslash{}input\{x\} \$ \# & {[}Zürich{]} \textless{}i" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_tables_compile(report, tmp_path):
    tables = [path.read_text(encoding="utf-8") for path in report.parent.glob("r_tables/*.tex")]
    source = "\n".join([r"\documentclass{article}\begin{document}", *tables, r"\end{document}"])
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert result.returncode == 0, result.stdout


def test_a_second_report_leaves_no_stale_table(tmp_path, monkeypatch, make_table, capsys):
    monkeypatch.chdir(tmp_path)
    make_table("one", band=True).to_csv("a.csv")
    make_table("two", 50).to_parquet("b.parquet")
    assert main(["report", "runs=[a.csv,*.csv]", "runs=b.parquet"]) == 0
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()[3:5]] == ["one", "two"]
    assert (tmp_path / "report_tables/reliability.csv").exists()
    assert main(["report", "runs=b.parquet"]) == 0
    assert not (tmp_path / "report_tables/reliability.csv").exists()


HEAD = "issue_time,end,forecast,observed\n"
ROW = "2024-01-01T11:00Z,2024-01-01T12:00Z,1,2\n"


@pytest.mark.parametrize(
    ("words", "content", "message"),
    [
        ([], "", "runs="),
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
