"""`heliocast report`: compare runs on their common rows."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heliocast.cli.words import help_text, parse_words, section
from heliocast.core.errors import HeliocastError
from heliocast.core.keys import Key
from heliocast.core.source import DATA_KEYS

if TYPE_CHECKING:
    from heliocast.report.comparison.compare import Comparison
    from heliocast.report.comparison.contenders import GivenTable

KEYS: dict[str, Key | str] = {
    "runs": "runs, sweeps, globs, CSV or Parquet forecast tables, an archive; several as [a,b]",
    "out": "the page to write, with its tables and figures beside it (default: report.html)",
    "reference": "the run to measure skill against: its name, model or folder (default: CLIPER)",
    "score.rank_by": "the score to rank by, such as mae or crps (default: the runs' own, or rmse)",
    "score.gate": "such as 11:00: compare the last forecasts by that local time, for the next day",
    "portfolio": "true compares the totals of the runs' portfolios, in place of their plants",
    "figures": "the charts' files for a paper: pdf (default), svg, [pdf,svg] or false",
    "data.local_timezone": "the zone of days and hours for tables without a run (default: UTC)",
    "data.sites": "for an archive: the site table of the measurements to score it against",
    "data.path": "the same for one site; other data.* keys are taken too, as by predict",
    "score.max_zenith": "for an archive: score rows with the sun's zenith below this (default: 85)",
}
ACCEPTED_KEYS = KEYS | DATA_KEYS  # the help lists only the commonest data.* keys
HELP = help_text(
    "Score runs on their common rows, print a leaderboard and write a page that works offline.",
    KEYS,
    "heliocast report 'runs=[outputs/sweep,vendor.csv]' out=report.html",
)
FIGURE_KINDS = {"pdf": ["pdf"], "svg": ["svg"], "true": ["pdf"], "false": []}
MAX_RANKED = 20  # rows of the leaderboard that are printed
MAX_LEFT_OUT = 10  # runs that are printed with the reason why they were left out


def run(words: Sequence[str]) -> int:
    """Run the command with these arguments, and return its exit code."""
    values = parse_words(words, ACCEPTED_KEYS, lists=["runs", "figures"])
    # A repeated runs= adds to the list: dropping a run in silence would mislead.
    runs: list[str] = []
    for word in words:
        runs += parse_words([word], ACCEPTED_KEYS, lists=["runs"]).get("runs") or []
    if not runs:
        raise HeliocastError("Name what to compare, such as runs=outputs/sweep or runs=[a,b].")
    out = Path(values.get("out") or "report.html").expanduser()
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise HeliocastError(f"out={out} must name an HTML file, such as out=report.html.")
    figure_kinds = _figure_kinds(values.get("figures", ["pdf"]) or [])

    # Any value but false counts as true, since a user may repeat training's portfolio=all.
    portfolio = (values.get("portfolio") or "false").lower() != "false"

    # Imported late, so that --help and a mistyped key answer at once.
    from heliocast.report.comparison.compare import compare
    from heliocast.report.comparison.page import figures_folder, tables_folder, write_report
    from heliocast.service.archive import is_archive

    archives = [run for run in dict.fromkeys(runs) if is_archive(run)]
    comparison = compare(
        [run for run in runs if run not in archives],
        values.get("data.local_timezone"),
        rank_by=values.get("score.rank_by"),
        reference=values.get("reference"),
        given=_live_tables(archives, values, portfolio),
        gate=values.get("score.gate") or None,
        portfolio=portfolio,
    )
    write_report(comparison, out, figure_kinds)
    _print_leaderboard(comparison)
    figures = f" and its figures in {figures_folder(out)}" if figure_kinds else ""
    print(f"Wrote {out}, with its tables in {tables_folder(out)}{figures}")
    return 0


def _live_tables(
    archives: Sequence[str], values: dict[str, Any], portfolio: bool
) -> list["GivenTable"]:
    """The forecasts in a service's archives, beside the measurements that `data.*` name."""
    from heliocast.service.archive import Archive
    from heliocast.service.scoring import live_tables

    keys = section(values, "data")
    keys.pop("local_timezone", None)  # it is for tables without a run
    zenith = values.get("score.max_zenith")
    if not archives and (keys or zenith):
        key = f"data.{next(iter(keys))}" if keys else "score.max_zenith"
        raise HeliocastError(f"{key} is for an archive, and runs= names none. Leave it out.")
    if zenith and not re.fullmatch(r"[1-9][0-9]*(\.[0-9]+)?", zenith):
        raise HeliocastError(f"score.max_zenith={zenith} is not an angle. Give one such as 85.")
    limit = {"max_zenith": float(zenith)} if zenith else {}
    return [
        table
        for path in archives
        for table in live_tables(Archive(path), keys, portfolio=portfolio, **limit)
    ]


def _figure_kinds(words: Sequence[str]) -> list[str]:
    """The file types that `figures=` asks for."""
    for word in words:
        if word.lower() not in FIGURE_KINDS:
            raise HeliocastError(f"figures={word} is unknown. Give pdf, svg, [pdf,svg] or false.")
    return list(dict.fromkeys(kind for word in words for kind in FIGURE_KINDS[word.lower()]))


def _print_leaderboard(comparison: "Comparison") -> None:
    board = comparison.tables["leaderboard"]
    formats = comparison.formats
    print(f"{comparison.scope}\n\n{formats.screen_text(board.head(MAX_RANKED))}")
    if len(board) > MAX_RANKED:
        print(f"... and {len(board) - MAX_RANKED:,} more.")
    print(f"{formats.footnote(board)}\n\n{comparison.verdict}\n")
    if (totals := comparison.tables.get("portfolio")) is not None:
        print(f"The portfolio's total:\n{formats.screen_text(totals.head(MAX_RANKED))}\n")
    for caution in comparison.cautions:
        print(f"Note: {caution}")
    if (left_out := comparison.tables.get("left_out")) is not None:
        for item in left_out.head(MAX_LEFT_OUT).itertuples():
            print(f"Left out: {item.run} ({item.path}): {item.reason}")
        if len(left_out) > MAX_LEFT_OUT:
            print(f"... and {len(left_out) - MAX_LEFT_OUT:,} more.")
