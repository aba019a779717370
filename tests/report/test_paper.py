"""From one sweep and one report to a table and a figure for a paper."""

import re
import shutil
import subprocess

import pandas as pd
import pytest
from commands import move_to, train

from heliocast.cli.main import main
from heliocast.report.comparison.tables import Column, _columns_that_fit

ARMS = {"mlp window=2", "mlp window=6"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as monkeypatch:
        move_to(path, monkeypatch)
        sweep = "-m model=mlp model.epochs=2 model.window=2,6 seed=0,1,2 logger=csv"
        assert train(f"{sweep} hydra.sweep.dir=sweep") == 0
        assert main(["report", "runs=sweep", "figures=[pdf,svg]"]) == 0
    return path


def test_an_ablation_over_seeds_is_two_rows_one_test_and_a_figure(folder):
    board = pd.read_csv(folder / "report_tables/leaderboard.csv")
    assert set(board["run"]) == ARMS
    for arm in board.itertuples():
        runs = [pd.read_csv(folder / path / "metrics.csv") for path in arm.path.split("; ")]
        errors = pd.Series([run.query("split == 'test'")["rmse"].iloc[-1] for run in runs])
        assert (arm.seeds, arm.rmse, arm.rmse_sd) == pytest.approx((3, errors.mean(), errors.std()))

    first, second = (folder / "report_tables/leaderboard.tex").read_text().splitlines()[-4:-2]
    assert first.startswith(rf"{board['run'][0]} & 3 & {board['rmse'][0]:.1f} $\pm$ ")
    assert first.endswith(r"& -- \\")
    assert len(re.findall(r"0\.\d{3}\b", first + second)) == 1

    assert (folder / "report_figures/rmse_by_lead.pdf").read_bytes().startswith(b"%PDF")
    texts = re.findall(
        "<!-- (.*) -->", (folder / "report_figures/rmse_by_lead.svg").read_text("utf-8")
    )
    assert {*ARMS, "CLIPER", "RMSE (W/m²)", "Mean ± standard deviation over seeds"} <= set(texts)


def test_a_wide_table_keeps_the_level_beside_its_coverage():
    names = ("n", "nominal", "coverage", "width", "pinball", "crps", "crps_peak")
    columns = [Column(name, name, ["123456789012"], True, name) for name in names]
    kept = {column.name for column in _columns_that_fit(columns, "rmse")}
    assert "n" not in kept and {"nominal", "coverage"} <= kept


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_fits_an_article(folder, tmp_path, make_table, as_power):
    name = (
        r"=1+1 <b>50%</b> a_b & \input{x} $ # [Zürich] -- transforms=[clear_sky_index,standardise]"
    )
    table = make_table(name, band=True).eval("nwp = observed + 50")
    pd.concat([as_power(each, 3.0) for each in (table, make_table())]).to_parquet(tmp_path / "t.pq")
    assert main(["report", f"runs={tmp_path}/t.pq", f"out={folder}/odd.html", "figures=false"]) == 0
    tables = [
        rf"\noindent\input{{{path.relative_to(folder).as_posix()}}}\par"
        for path in folder.glob("*_tables/*.tex")
    ]
    source = "\n".join([r"\documentclass{article}\begin{document}", *tables, r"\end{document}"])
    (folder / "paper.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    result = subprocess.run(command, cwd=folder, capture_output=True, check=False)
    assert result.returncode == 0, result.stdout
    assert rb"Overfull \hbox" not in result.stdout
