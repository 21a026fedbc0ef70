"""Who is served, and what: against a server that the test starts on loopback."""

import http.client
import re
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
import websocket
from explore_support import Page, school

import pompdsl
from pompdsl.cli.main import run


@pytest.fixture(scope="module")
def explorer(tmp_path_factory):
    with pompdsl.explore(school(tmp_path_factory.mktemp("school")), seed=1, threads=1) as served:
        yield served


def get(url, path=None, **headers):
    address = urlsplit(url)
    connection = http.client.HTTPConnection(address.netloc, timeout=60)
    connection.request("GET", path or address.path, headers=headers)
    response = connection.getresponse()
    response.body = response.read().decode()
    connection.close()
    return response


def test_it_listens_on_loopback_alone(explorer):
    assert [each.getsockname()[0] for each in explorer._server._sockets] == ["127.0.0.1"]


def test_the_page_and_all_that_it_needs_come_from_here(explorer):
    page = get(explorer.url)
    assert page.status == 200 and page.getheader("Referrer-Policy") == "no-referrer"
    assert "default-src 'none'; script-src 'self';" in page.getheader("Content-Security-Policy")
    wanted = re.findall(r'(?:src|href)="([^"]+)"', page.body.replace('href="data:,"', ""))
    wanted += re.findall(r'from "\./(.+)"', get(explorer.url + "page.js").body)
    assert len(wanted) == 7 and {get(explorer.url + name).status for name in wanted} == {200}


def test_nothing_is_served_without_the_token(explorer):
    token = urlsplit(explorer.url).path.strip("/")
    for path in (
        "/",
        "//",
        "/page.js",
        "/socket",
        f"/{token[:-1]}/",
        f"/{token}x/page.js",
        "/%ff/",
        "/x/socket",
    ):
        response = get(explorer.url, path)
        assert response.status == 403 and token not in response.body + str(response.headers), path


def test_another_host_or_origin_is_refused_even_with_the_token(explorer):
    port = urlsplit(explorer.url).port
    assert get(explorer.url, Host=f"localhost:{port}", Origin=f"http://localhost:{port}").status == 200
    for host in (f"other.invalid:{port}", f"127.0.0.1.other.invalid:{port}", "127.0.0.1"):
        assert get(explorer.url, Host=host).status == 403
    strangers = [
        {"origin": each} for each in ("http://other.invalid", "null", f"http://127.0.0.1:{port + 1}")
    ]
    for headers in (*strangers, {"host": f"other.invalid:{port}", "origin": f"http://other.invalid:{port}"}):
        assert get(explorer.url, Origin=headers["origin"]).status == 403
        with pytest.raises(websocket.WebSocketBadStatusException, match="403"):
            websocket.create_connection(f"ws{explorer.url[4:]}socket", **headers)


def test_an_address_never_names_a_file(explorer):
    for name in ("flu.pomp", "../server.py", "%2e%2e/server.py", "page/index.html", "data/", "page.js/.."):
        assert get(explorer.url + name).status == 404


def test_the_address_given_to_a_browser_works_once(explorer):
    ticket = explorer._server.ticket()
    assert get(ticket).getheader("Location") == urlsplit(explorer.url).path
    assert get(ticket).status == 403


def test_bad_commands_are_refused_and_change_nothing(explorer):
    with Page(explorer.url) as page:
        before = page.values
        for value, reason in (
            (-1, "positive"),
            ("two", "as a number"),
            (float("nan"), "finite"),
            (10**400, ""),
        ):
            assert reason in page.do("set", "refusal", name="Beta", value=value)["text"]
        assert "no slider" in page.do("set", "refusal", name="N", value=5)["text"]
        for text in (
            "",
            "[]",
            '{"do": "open", "path": "flu.pomp"}',
            '{"do": "unit", "label": 1}',
            "[" * 9999,
        ):
            assert page.answer("refusal", text)["text"]
        assert explorer.model.params == before
        page.do("set", name="Beta", value="3/2")
        assert page.values["Beta"] == 1.5


def test_bad_arguments_are_named(explorer, capsys):
    for line, reason in (
        ("absent.pomp", "cannot read the model"),
        ("boarding_school --set Bata=1", "Did you mean `Beta`"),
        ("boarding_school --fix Bata", "Did you mean `Beta`"),
        (f"boarding_school --port {urlsplit(explorer.url).port}", "Cannot listen on port"),
    ):
        assert run(["explore", *line.split(), "--no-browser"]) == 2
        assert reason in capsys.readouterr().err
    with pytest.raises(pompdsl.UsageError, match="go with a path"):
        pompdsl.explore(explorer.model, "other.csv")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a signal for Ctrl-C")
def test_the_command_serves_until_ctrl_c_and_writes_nothing(tmp_path):
    path = school(tmp_path)
    before = {each: each.stat().st_mtime_ns for each in tmp_path.rglob("*")}
    line = [sys.executable, "-m", "pompdsl", "explore", path.name, "--no-browser", "--fix", "rho=0.8"]
    with subprocess.Popen(
        line, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as served:
        try:
            with Page(served.stdout.readline().split()[-1]) as page:
                assert page.do("set", name="Beta", value=3)["held"] == ["rho"]
                page.current("paths")
                served.send_signal(signal.SIGINT)
                printed, errors = served.communicate(timeout=60)
        finally:
            served.kill()
    assert (served.returncode, errors) == (130, "")
    assert "param Beta = 3 " in printed and "param rho  = 0.8 " in printed
    assert before == {each: each.stat().st_mtime_ns for each in tmp_path.rglob("*")}


def test_the_help_imports_neither_the_server_nor_the_plots():
    code = "import sys; from pompdsl.cli.main import run; run(['--help']); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "pompdsl.cli.authoring.explore" in loaded and not {"tornado", "plotly"} & set(loaded)
