"""`fedjoule certs`, and the options that take its folders."""

import json
import shutil
import time

import pytest
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store
from typer.testing import CliRunner

from fedjoule import InputError
from fedjoule_cli._commands.certs import command
from fedjoule_cli._options.connection import endpoint_of
from fedjoule_orchestrator._security.certificate_expiry import certificate_expiries
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._channels.channels import Address
from support.cluster import write_tiny_scenario

DAY = 86400


def certs(*arguments):
    done = CliRunner().invoke(command, [*map(str, arguments), "--json"], catch_exceptions=False)
    return {row["name"]: row for row in json.loads(done.stdout)["certificates"]}


def files(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    certs("init", "--host", "Lab.local", "--host", "192.0.2.7", "--device", "a", "--device", "b")
    return tmp_path / "certs"


def test_keys_are_private_and_certificates_pass_a_strict_verifier(root):
    keys = list(root.rglob("*key.pem"))
    assert len(keys) == 5
    modes = {(key.stat().st_mode & 0o777, key.parent.stat().st_mode & 0o777) for key in keys}
    assert modes == {(0o600, 0o700)}
    assert {path.name for path in (root / "devices/a").iterdir()} == {
        "ca.pem",
        "cert.pem",
        "key.pem",
    }
    authority, server, device = (
        x509.load_pem_x509_certificate((root / name).read_bytes())
        for name in ("ca.pem", "cert.pem", "devices/a/cert.pem")
    )
    policy = PolicyBuilder().store(Store([authority]))
    assert policy.build_server_verifier(x509.DNSName("lab.local")).verify(server, [])
    (subject,) = policy.build_client_verifier().verify(device, []).subjects
    assert subject.value == "fedjoule://v1/device/a"


def test_any_id_gets_a_folder_of_its_own_inside(root):
    ids = ["..", "../../x", "a/b", "a_b", "a b", "日本", "%41", "x" * 100, "x" * 101]
    issued = certs("issue", *(f"--device={id}" for id in ids))
    assert list(issued) == ids
    folders = {(root.parent / row["folder"]).resolve() for row in issued.values()}
    assert len(folders) == len(ids)
    assert {folder.parent for folder in folders} == {root / "devices"}


def test_a_scenario_adds_only_the_devices_that_have_none(root, tmp_path):
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ["a", "c"])
    assert list(certs("issue", "--scenario", scenario)) == ["c"]


def test_a_scenario_does_not_bring_a_revoked_device_back(root, tmp_path):
    certs("revoke", "--device", "a")
    assert certs("issue", "--scenario", write_tiny_scenario(tmp_path / "s.toml", ["a"])) == {}


def test_renewing_and_issuing_anew_lose_no_key_or_certificate(root):
    before, listed = files(root), certs("list")
    certs("revoke", "--device", "b")
    renewed = certs("renew", "--all", "--days", 500, "--host", "new.local")
    assert set(renewed) == {"orchestrator", "admin", "a"}
    assert all(row["expires"] > listed[name]["expires"] for name, row in renewed.items())
    assert set(renewed["orchestrator"]["hosts"]) == {*listed["orchestrator"]["hosts"], "new.local"}
    assert certs("list")["b"]["state"] == "revoked"
    assert certs("issue", "--device", "b")["b"]["state"] == "valid"
    after = files(root)
    del before[root / "revoked.pem"]
    assert set(before.values()) <= set(after.values())
    assert after[root / "devices/a/key.pem"] == before[root / "devices/a/key.pem"]
    assert after[root / "devices/b/key.pem"] != before[root / "devices/b/key.pem"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("init", "exists already"),
        ("init --certs new --host lab:9400", "with no port"),
        ("init --certs new --days nan", "--days"),
        ("issue", "say whose"),
        ("issue --device c --device a", "device 'a' has a certificate already"),
        ("issue --device=", "--device: the name is empty"),
        ("issue --device c --certs certs/devices/a", "ca-key.pem is missing"),
        ("renew --device a --device nobody", "'nobody' has no certificate"),
        ("renew --device a --host lab", "--host needs --orchestrator"),
        ("renew --device a --orchestrator --host a/b", "with no port"),
        ("revoke --device a --operator a", "operator 'a' has no certificate"),
        ("list --certs nowhere", "is missing"),
    ],
)
def test_bad_input_changes_nothing(root, arguments, words):
    before = files(root.parent)
    with pytest.raises(InputError, match=words):
        certs(*arguments.split())
    assert files(root.parent) == before


@pytest.mark.parametrize("name", ["ca.pem", "cert.pem", "key.pem"])
def test_a_missing_or_damaged_file_is_named(root, name):
    folder = root / "devices/a"
    (folder / name).write_text("damaged")
    with pytest.raises(InputError, match=f"{name}.* damaged"):
        endpoint_of(":9400", folder, insecure=False)
    (folder / name).unlink()
    with pytest.raises(InputError, match=f"missing: .*{name}"):
        endpoint_of(":9400", folder, insecure=False)


def test_plain_text_must_be_asked_for_and_warns_beyond_loopback(root, capsys):
    with pytest.raises(InputError, match="a certificate is missing"):
        endpoint_of(":9400", None, insecure=False)
    with pytest.raises(InputError, match="not both"):
        endpoint_of(":9400", root, insecure=True)
    for address in (":9400", "localhost:9400", "[::1]:9400"):
        endpoint_of(address, None, insecure=True)
    assert capsys.readouterr().err == ""
    # This only parses the address, and does not dial it.
    endpoint_of("lab.invalid:9400", None, insecure=True)
    assert "warning: --insecure on lab.invalid:9400" in capsys.readouterr().err


def test_the_authoritys_folder_serves_each_role(root):
    assert endpoint_of(":9400", root, False).certs == root / "operators/admin"
    assert endpoint_of(":9400", root, False, "a").certs == root / "devices/a"
    with pytest.raises(InputError, match="device 'c' is missing"):
        endpoint_of(":9400", root, False, "c")
    shutil.copy(root / "devices/b/key.pem", root / "devices/a")
    with pytest.raises(InputError, match="do not belong together"):
        endpoint_of(":9400", root, False, "a")


def test_expiries_are_those_of_the_newest_certificates_in_force(root):
    def days_left(certs_dir):
        address = Address("127.0.0.1", 0)
        settings = Settings(state_dir=root, listen=address, metrics=address, certs_dir=certs_dir)
        expiries = certificate_expiries(settings)
        return {(role, name): round((at - time.time()) / DAY) for role, name, at in expiries}

    certs("renew", "--device", "a", "--days", 30)
    certs("revoke", "--device", "b")
    assert days_left(root) == {
        ("ca", "ca"): 7300,
        ("orchestrator", "orchestrator"): 365,
        ("operator", "admin"): 365,
        ("device", "a"): 30,
    }
    assert days_left(None) == {}
