"""`heliocast inspect`: read a file, and say what is in it and what is wrong with it."""

from collections.abc import Sequence
from pathlib import Path

from heliocast.cli.words import help_text, parse_words, section
from heliocast.core.errors import HeliocastError
from heliocast.core.files import as_path, write_text
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import DATA_KEYS, Source
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources
from heliocast.data.tables.files import list_files
from heliocast.report.inspection.outputs import save_sites, write_clean
from heliocast.report.inspection.summary import (
    MAX_SITES_IN_FULL,
    overview_row,
    overview_text,
    summarise,
)

OUTPUTS = {
    "out": "write the clean series to this .csv or .parquet file",
    "save": "add the settings to this site table, a .csv file for data.sites",
    "report": "write a self-contained .html page: one site's figures, or a table of several",
}
SUFFIXES = {"out": (".csv", ".parquet"), "save": (".csv",), "report": (".html", ".htm")}
KEYS = DATA_KEYS | PV_KEYS | OUTPUTS
HELP = help_text(
    "Read measurements, and say what was assumed, repaired and flagged.",
    KEYS,
    "heliocast inspect data.path=site.csv data.latitude=48.1 data.longitude=11.6 out=clean.csv",
)


def run(words: Sequence[str]) -> int:
    """Run the command with these arguments, and return its exit code."""
    values = parse_words(words, KEYS)
    sources = resolve_sources(section(values, "data") | {"pv": section(values, "pv")})
    paths = {key: as_path(key, values[key]) for key in OUTPUTS if values.get(key)}
    _require_safe(paths, sources, values.get("data.sites"))
    given_and_resolved = []
    problems = []
    summaries = []
    overview = []
    for source in sources:
        measurements, wrong_settings = Reader(source).examine()
        summary = summarise(measurements, source.path, wrong_settings)
        summaries.append(summary)
        if len(sources) == 1:
            print(summary)
        else:
            overview.append(overview_row(measurements))
            if len(sources) <= MAX_SITES_IN_FULL:
                print(summary, end="\n\n")
        if "report" in paths and len(sources) == 1:
            # Also under wrong settings: the heat map is the best way to see what is wrong.
            from heliocast.report.inspection.page import data_page

            write_text(paths["report"], data_page(source, measurements, summary))
            print(f"Wrote {paths['report']}")
        if "out" in paths and not wrong_settings:
            at_own_step = measurements.finer or measurements
            write_clean(measurements if source.step else at_own_step, paths["out"])
            print(f"Wrote {paths['out']}")
        given_and_resolved.append((source, measurements.source))
        problems += [f"{source.name}: {each}" for each in wrong_settings]
    if overview:
        print(overview_text(overview))
        if "report" in paths:
            from heliocast.report.inspection.page import overview_page

            write_text(paths["report"], overview_page(overview, summaries))
            print(f"Wrote {paths['report']}")
    if problems:
        raise HeliocastError("\n".join(problems))
    if "save" in paths:
        save_sites(given_and_resolved, paths["save"])
        print(f"Saved. Train with data.sites={paths['save']} data.site={sources[0].name}")
    return 0


def _require_safe(paths: dict[str, Path], sources: list[Source], site_table: str | None) -> None:
    """Refuse an output of an unknown format, or one that would replace an input or an output."""
    if not paths:
        return
    inputs = [path for source in sources for path in (source.path, source.nwp) if path]
    in_use = {file.resolve() for path in inputs for file in list_files(path)}
    tables = {Path(site_table).expanduser().resolve()} if site_table else set()
    for key, path in paths.items():
        if path.suffix.lower() not in SUFFIXES[key]:
            raise HeliocastError(f"{key}={path} must end in {' or '.join(SUFFIXES[key])}.")
        if key == "out" and len(sources) > 1:
            raise HeliocastError(f"{key}= is for one site. Choose it with data.site.")
        replaces_table = key != "save" and path.resolve() in tables  # save= adds to it
        if path.resolve() in in_use or replaces_table:
            raise HeliocastError(
                f"{key}={path} would overwrite an input or another output. Choose another file."
            )
        in_use.add(path.resolve())
