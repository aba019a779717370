"""The service as a process, with a silent weather server and clients that send nothing."""

import socket
import sys
import threading
from contextlib import ExitStack

import httpx
import pytest
from fastapi import FastAPI
from manual import serving

from heliocast.service import server


@pytest.fixture
def address(monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 20)
    http = server.http_server(FastAPI())
    with server.listen("127.0.0.1", 0) as listener:
        thread = threading.Thread(target=http.run, args=([listener],))
        thread.start()
        yield listener.getsockname()
        http.should_exit = True
        thread.join()


def test_idle_connections_give_way_to_a_request(address, monkeypatch):
    monkeypatch.setattr(server, "REQUEST_SECONDS", 3600)
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(50)]
        url = "http://{}:{}/openapi.json".format(*address)
        assert httpx.get(url, trust_env=False, timeout=60).status_code == 200
        assert [each.recv(1) for each in idle[:30]] == [b""] * 30


@pytest.mark.parametrize("sent", [b"", b"GET / HT"])
def test_a_connection_without_a_whole_request_is_closed(address, monkeypatch, sent):
    monkeypatch.setattr(server, "REQUEST_SECONDS", 0.3)
    with socket.create_connection(address, 60) as client:
        client.sendall(sent)
        assert client.recv(1) == b""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_it_answers_and_stops_while_the_weather_server_is_silent(plants, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    words = ["serve", f"run={plants / 'run'}", f"data.sites={plants / 'sites.csv'}"]
    words += ["data.site=roof", "data.nwp=nwp/", "fetch=open-meteo"]
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"url=http://127.0.0.1:{silent.getsockname()[1]}"
        with serving([*words, url], ready=False) as client:
            # Had it waited for the download, that would have failed by now, and be shown.
            assert "could not be fetched" not in client.get("/").raise_for_status().text
