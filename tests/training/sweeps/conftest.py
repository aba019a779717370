import pytest
from commands import move_to


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    move_to(tmp_path, monkeypatch)
