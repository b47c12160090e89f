"""The server answers its own page alone, and ends with Ctrl-C."""

import http.client
import json
import os
import socket
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from cases import command
from lab_folder import PULSE, save_shots
from viewing import served

CALL = f"a.csv --thickness 2mm --pulse {PULSE} --effects none"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "c2hlbGxmbGFzaCB0ZXN0cw==",
}


def answer(port, path, headers=None):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request("GET", path, headers=headers or {})
    return connection.getresponse()


def addresses_that_listen(port):
    tables = (Path("/proc/net", name) for name in ("tcp", "tcp6"))
    rows = [line.split() for table in tables if table.exists() for line in table.read_text().splitlines()[1:]]
    return [row[1].partition(":")[0] for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "0A"]


def test_it_opens_the_browser_refuses_strangers_and_writes_its_outputs_at_the_end():
    save_shots("a.csv")
    Path("browser.py").write_text("import sys; open('opened', 'w').write(sys.argv[1])")
    environment = os.environ | {"BROWSER": f"{sys.executable} browser.py %s"}
    with served(f"{CALL} --json --csv results.csv", env=environment) as server:
        address = urlsplit(server.address)
        port, page = address.port, address.path
        allowed = answer(port, page)
        assert (allowed.status, len(page) > 32) == (200, True)
        assert "default-src 'none'" in allowed.headers["Content-Security-Policy"]

        others = [
            "/",
            "/ws",
            page[:-2] + "/",
            page + "a.csv",
            page + "../a.csv",
            page + "static/js/bokeh.min.js",
        ]
        others += [page + "metadata", page + "autoload.js", "/favicon.ico", "/%ff"]
        assert [answer(port, path).status for path in others] == [403] * len(others)
        strangers = [
            {"Host": f"example.invalid:{port}"},
            {"Origin": "http://example.invalid"},
            {"Origin": "null"},
        ]
        strangers.append({"Origin": f"http://127.0.0.1:{port + 1}"})
        for headers in strangers:
            assert (
                answer(port, page, headers).status
                == answer(port, page + "ws", UPGRADE | headers).status
                == 403
            )
        if sys.platform == "linux":
            assert addresses_that_listen(port) == ["0100007F"]

        for _ in range(100):
            time.sleep(0 if Path("opened").exists() else 0.1)
        printed, errors = server.interrupt()
    assert Path("opened").read_text() == server.address
    assert (server.process.returncode, "Traceback" in errors) == (0, False)
    assert repr(json.loads(printed)["shots"][0]["diffusivity"]) in Path("results.csv").read_text()
    assert not Path("decisions.csv").exists()


def test_without_bokeh_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    result = command("view", CALL)
    assert (result.exit_code, "pip install '.[view]'" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("flags", "words"), [("--port 70000", "--port must"), ("--window 5ms,1ms", "window")]
)
def test_a_wrong_call_opens_no_page(flags, words):
    save_shots("a.csv")
    result = command("view --no-browser", CALL, flags)
    assert (result.exit_code, words in result.stderr, result.stdout) == (2, True, "")


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"--port {port} cannot be used" in command("view", CALL, f"--port {port}").stderr
