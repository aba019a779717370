"""The manual as a reader follows it: the guides' commands and output, and the links."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from manual import ROOT, blocks, serving
from open_meteo_server import serve

from heliocast.cli.main import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Less training for the longest commands, by their last word. No figure is compared.
SHORTER = {
    "hydra.run.dir=model": "model.epochs=1",
    "hydra.run.dir=outputs/intraday": "model.epochs=1",
    "hydra.run.dir=outputs/bids": "model.epochs=1",
    "hydra.run.dir=outputs/plant": "model.trees=10",
    "hydra.sweep.dir=outputs/ablation": "model.epochs=2",
}


def outline(text):
    """Without the figures, which vary with the machine, and for the owner's guide with the day."""
    return re.sub(r"[-\s]*\d[-\d\s.,:]*|\s+", " ", text).strip()


def type_in(line, weather_url):
    program, *words = shlex.split(line)
    if words[-1] in SHORTER:
        words.append(SHORTER[words[-1]])
    if any(word.endswith("=open-meteo") for word in words):
        words.append(f"url={weather_url}")
    if words[0].startswith("scripts/"):
        runpy.run_path(str(ROOT / words[0]), run_name="__main__")
    elif words[0] == "serve":
        with serving(words) as client:
            assert client.get("/health").status_code == 200 and "kWh" in client.get("/").text
    elif program != "source":
        return main(["train" if word == "train.py" else word for word in words])
    return 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
@pytest.mark.parametrize("reader", ["researcher", "analyst", "owner", "fleet"])
def test_a_guide_prints_what_it_shows(reader, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    page = blocks(ROOT / f"docs/guide-{reader}.md")
    with serve() as weather:
        for (language, code), (following, shown) in zip(page, [*page[1:], ("", "")], strict=True):
            if language == "latex":
                assert all(Path(name).is_file() for name in re.findall(r"\{(.*?)\}", code))
            if language != "sh":
                continue
            codes = {type_in(line, weather.url) for line in code.splitlines()}
            printed = "\n".join(capsys.readouterr())
            assert codes == {2 if shown.startswith("Error") else 0}, printed
            for line in shown.splitlines() if following == "text" else ():
                assert outline(line.removesuffix("...")) in outline(printed)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"
