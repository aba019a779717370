"""`heliocast report`: compare runs on their common rows."""

from collections.abc import Sequence
from pathlib import Path

from heliocast.cli.words import help_text, parse_words
from heliocast.core.errors import HeliocastError

KEYS = {
    "runs": "folders of runs or sweeps, globs, CSV or Parquet forecast tables; several as [a,b]",
    "out": "the page to write, with its tables in a folder beside it (default: report.html)",
    "data.local_timezone": "the zone of days and hours for tables without a run (default: UTC)",
}
HELP = help_text(
    "Score runs on their common rows, print a leaderboard and write a page that works offline.",
    KEYS,
    "heliocast report 'runs=[outputs/sweep,vendor.csv]' out=report.html",
)
MOST_RANKED = 20
MOST_LEFT_OUT = 10


def run(words: Sequence[str]) -> int:
    values = parse_words(words, KEYS, lists=["runs"])
    # A repeated runs= adds to the list: dropping a run in silence would mislead.
    runs = [run for word in words for run in parse_words([word], KEYS, ["runs"]).get("runs") or ()]
    if not runs:
        raise HeliocastError("Name what to compare, such as runs=outputs/sweep or runs=[a,b].")
    out = Path(values.get("out") or "report.html").expanduser()
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise HeliocastError(f"out={out} must name an HTML file, such as out=report.html.")

    # Imported late, so that --help and a mistyped key answer at once.
    from heliocast.report.comparison.compare import compare
    from heliocast.report.comparison.formats import screen_text
    from heliocast.report.comparison.page import tables_folder, write_report

    comparison = compare(runs, values.get("data.local_timezone"))
    write_report(comparison, out)
    board = comparison.tables["leaderboard"]
    print(f"{comparison.scope}\n\n{screen_text(board.head(MOST_RANKED))}")
    if len(board) > MOST_RANKED:
        print(f"... and {len(board) - MOST_RANKED:,} more.")
    print(f"Errors are in W/m², with 95 % intervals in brackets.\n\n{comparison.verdict}\n")
    for caution in comparison.cautions:
        print(f"Note: {caution}")
    if (left_out := comparison.tables.get("left_out")) is not None:
        for item in left_out.head(MOST_LEFT_OUT).itertuples():
            print(f"Left out: {item.run} ({item.path}): {item.reason}")
        if len(left_out) > MOST_LEFT_OUT:
            print(f"... and {len(left_out) - MOST_LEFT_OUT:,} more.")
    print(f"Wrote {out}, with its tables in {tables_folder(out)}")
    return 0
