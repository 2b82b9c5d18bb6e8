"""/metrics and the page behind TLS and a token."""

import asyncio
import base64
import http.client
import socket
import ssl
from contextlib import ExitStack, closing

import pytest
from cryptography.hazmat.primitives import serialization

from fedjoule_orchestrator._api import http_server
from fedjoule_orchestrator._api.http_access import warn_if_exposed
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._channels import Address
from support.browser import Browser
from support.commands import call
from support.fakes.staged_orchestrator import staged

TOKEN = "a-token:of-some-length"


@pytest.fixture
def folder(tmp_path):
    call("certs", "init", "--certs", tmp_path / "certs", "--host", "127.0.0.1")
    (tmp_path / "token").write_text(f"{TOKEN}\n")
    return tmp_path


def exposed(folder, check):
    async def serve():
        tls = folder / "certs/cert.pem", folder / "certs/key.pem"
        options = {"metrics_tls": tls, "metrics_token_file": folder / "token"}
        async with staged(folder / "state", **options) as stage:
            await stage.connect("pi-behind-the-token")
            await asyncio.to_thread(check, stage.address)

    asyncio.run(serve())


def trusting(folder):
    return ssl.create_default_context(cafile=folder / "certs/ca.pem")


def ask(folder, address, path, authorization=None):
    connection = http.client.HTTPSConnection(*address, timeout=30, context=trusting(folder))
    with closing(connection):
        headers = {} if authorization is None else {"Authorization": authorization}
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()


def basic(text):
    return f"Basic {base64.b64encode(text.encode()).decode()}"


def test_only_the_token_opens_any_path_and_only_over_tls(folder):
    wrong = [None, "", "Bearer", TOKEN, f"Bearer {TOKEN[:-1]}", f"Bearer {TOKEN}x", "Bearer é"]
    wrong += [f"Digest {TOKEN}", f"Basic {TOKEN}", "Basic é", basic(TOKEN), basic("me:")]

    def check(address):
        for authorization in wrong:
            assert ask(folder, address, "/metrics", authorization)[0] == 401, authorization
        for path in ("/", "/plotly.js", "/nowhere", f"/metrics?token={TOKEN}"):
            status, body = ask(folder, address, path)
            assert status == 401 and b"--metrics-token-file" in body
        for right in (f"Bearer {TOKEN}", f"bearer  {TOKEN}", basic(f"anyone:{TOKEN}")):
            assert b"pi-behind-the-token" in ask(folder, address, "/metrics", right)[1]
        assert len(ask(folder, address, "/plotly.js", right)[1]) > 10**6
        with closing(http.client.HTTPConnection(*address, timeout=30)) as plain:
            plain.request("GET", "/metrics", headers={"Authorization": f"Bearer {TOKEN}"})
            with pytest.raises((ConnectionError, http.client.HTTPException)):
                plain.getresponse()

    exposed(folder, check)


def test_a_new_token_and_a_renewed_certificate_need_no_restart(folder):
    def certificate(address):
        return ssl.get_server_certificate(address, timeout=30)

    def check(address):
        before, new = certificate(address), TOKEN.upper()
        call("certs", "renew", "--orchestrator", "--certs", folder / "certs")
        assert before != certificate(address) == (folder / "certs/cert.pem").read_text()
        # A file that has been emptied must not open the door, nor shut it.
        for text in (new, ""):
            (folder / "token").write_text(text)
            answers = [ask(folder, address, "/", f"Bearer {t}")[0] for t in (new, TOKEN, "")]
            assert answers == [200, 401, 401]

    exposed(folder, check)


def test_handshakes_that_stall_are_dropped_oldest_first(folder, monkeypatch):
    monkeypatch.setattr(http_server, "_MOST_CONNECTIONS", 8)

    def check(address):
        with ExitStack() as stack:
            stalled = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(9)]
            assert stalled[0].recv(1) == b""
            assert ask(folder, address, "/metrics", f"Bearer {TOKEN}")[0] == 200

    exposed(folder, check)


def test_a_browser_that_has_given_the_token_once_shows_the_page(folder):
    def check(address):
        with Browser(folder / "profile") as browser:
            browser.log_in(address.port, TOKEN)
            browser.open(f"https://{address}/")
            browser.wait_for("document.body.textContent.includes('pi-behind-the-token')")

    exposed(folder, check)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--metrics-token-file missing", "--metrics-token-file missing: No such file"),
        ("--metrics-token-file short", "short must hold one word of 16"),
        ("--metrics-token-file certs/cert.pem", "must hold one word"),
        ("--metrics-tls", "--metrics-tls needs --certs"),
        ("--metrics-cert certs/cert.pem", "--metrics-cert and --metrics-key together"),
        ("--metrics-cert missing --metrics-key certs/key.pem", "missing cannot be read"),
        ("--metrics-cert certs/cert.pem --metrics-key certs/ca-key.pem", "not a certificate and"),
        ("--metrics-cert certs/cert.pem --metrics-key locked", "locked is encrypted"),
    ],
)
def test_bad_files_are_named_before_anything_is_served(folder, monkeypatch, options, message):
    monkeypatch.chdir(folder)
    (folder / "short").write_text("secret")
    key = serialization.load_pem_private_key((folder / "certs/key.pem").read_bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "locked").write_bytes(
        key.private_bytes(*form, serialization.BestAvailableEncryption(b"password"))
    )
    anywhere = ["--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0", "--insecure"]
    printed = call("serve", "--state", "state", *anywhere, *options.split(), status=2).stderr
    assert message in " ".join(printed.split()) and "secret" not in printed


@pytest.mark.parametrize(
    ("host", "has_tls", "has_token", "advice"),
    [
        ("127.0.0.1", False, False, None),
        ("0.0.0.0", True, True, None),
        ("0.0.0.0", False, False, "page. Add --metrics-tls and --metrics-token-file."),
        ("0.0.0.0", True, False, "page. Add --metrics-token-file."),
        ("::", False, True, "overhear the token. Add --metrics-tls."),
    ],
)
def test_an_exposed_address_is_told_what_it_lacks(
    tmp_path, capsys, host, has_tls, has_token, advice
):
    warn_if_exposed(
        Settings(
            state_dir=tmp_path,
            listen=Address("127.0.0.1", 0),
            metrics=Address(host, 9401),
            metrics_tls=(tmp_path, tmp_path) if has_tls else None,
            metrics_token_file=tmp_path if has_token else None,
        )
    )
    printed = capsys.readouterr().err
    assert advice in printed if advice else printed == ""
