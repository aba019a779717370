import hashlib

import pytest

from heliocast.cli.main import main
from heliocast.data.fetch import surfrad
from heliocast.data.sources import resolve_sources


@pytest.fixture
def mirror(server, monkeypatch):
    """Seven small files, with their hashes in place of the real ones."""
    for station in surfrad.STATIONS:
        server.files[f"/copy/{station.path}"] = content = f"{station.name}\r\n".encode()
        monkeypatch.setitem(surfrad.SHA256, station.name, hashlib.sha256(content).hexdigest())
    return server


def fetch(server, folder):
    return main(["fetch", "source=surfrad", f"out={folder}", f"url={server.url}/copy/"])


def test_downloads_only_what_is_missing_or_changed(mirror, tmp_path):
    assert fetch(mirror, tmp_path) == 0
    sources = resolve_sources({"sites": tmp_path / "sites.csv"})
    assert [source.name for source in sources] == ["bon", "dra", "fpk", "gwn", "psu", "sxf", "tbl"]
    assert sources[3].path == str(tmp_path / "gcm_15min_qc.csv")
    (tmp_path / "dra_15min_qc.csv").write_text("cut short")
    mirror.requests.clear()
    assert fetch(mirror, tmp_path) == 0
    assert [request["path"] for request in mirror.requests] == ["/copy/dra_15min_qc.csv"]
    assert (tmp_path / "dra_15min_qc.csv").read_bytes() == b"dra\r\n"


@pytest.mark.parametrize(("content", "message"), [(b"fpk\n", "hash differs"), (None, "404")])
def test_a_wrong_file_is_not_stored(mirror, tmp_path, capsys, content, message):
    del mirror.files["/copy/fpk_15min_qc.csv"]
    if content:
        mirror.files["/copy/fpk_15min_qc.csv"] = content
    assert fetch(mirror, tmp_path) == 2
    assert message in capsys.readouterr().err
    assert sorted(file.name[:3] for file in tmp_path.iterdir()) == ["bon", "dra"]


def test_another_site_table_is_not_overwritten(mirror, tmp_path):
    (tmp_path / "sites.csv").write_text("name,path\nroof,roof.csv\n")
    assert fetch(mirror, tmp_path) == 2
    assert "roof" in (tmp_path / "sites.csv").read_text()


def test_the_published_files_give_the_reference_folder(server, shared, tmp_path):
    reference = {file.name: file.read_bytes() for file in (shared / "data/surfrad").iterdir()}
    server.files = {f"/copy/{name}": content for name, content in reference.items()}
    assert fetch(server, tmp_path) == 0
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == reference
