"""Who gets in under mutual TLS, and what the others are told."""

import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from fedjoule import FedjouleError
from fedjoule_cli._options.connection import endpoint_of
from fedjoule_orchestrator._security.authority import (
    ORCHESTRATOR,
    create_authority,
    opened_authority,
)
from fedjoule_proto._channels.channels import UnreachableError, error_of_call
from fedjoule_proto._channels.credentials import CertificateError, Holder
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.operator_pb2_grpc import OperatorServiceStub
from support.cluster import Cluster, wait_for, write_tiny_scenario
from support.fakes.scripted_device import ScriptedDevice
from support.programs import run_command

DAY = 86400
PAST = -3600


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    with Cluster(folder, write_tiny_scenario(folder / "scenario.toml", ["near"])) as cluster:
        cluster.certs = folder / "certs"
        run_command("fedjoule", "certs", "init", "--scenario", cluster.scenario, cwd=folder)
        cluster.security = ["--certs", cluster.certs]
        cluster.serve()
        yield cluster
        assert "Traceback" not in cluster.orchestrator.log


def issue(root, role, name, seconds=DAY):
    with opened_authority(root) as authority:
        authority.issue([Holder(role, name)], seconds)
    return Holder(role, name).folder(root)


def renew(root, holder, seconds=DAY, hosts=()):
    with opened_authority(root) as authority:
        authority.renew([holder], seconds, hosts)


def revoke(root, role, name):
    with opened_authority(root) as authority:
        authority.revoke([Holder(role, name)])


def reach(cluster, certs):
    return endpoint_of(cluster.address, certs, insecure=certs is None)


def refusal(endpoint):
    """None if an operator's call goes through."""
    try:
        endpoint.ask(lambda stub: stub.GetStatus(pb.StatusRequest(), 30))
    except FedjouleError as error:
        return error
    return None


def assert_refused(error, words, kind=CertificateError):
    assert type(error) is kind and words in str(error), repr(error)


def check_health(channel):
    return health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), 30)


def test_a_light_agent_trains_and_exits_when_it_is_revoked(cluster, tmp_path):
    own = shutil.copytree(cluster.certs / "devices/near", tmp_path / "own")
    agent = cluster.agent("near", security=["--certs", own])
    assert cluster.run()["rounds_completed"] == 3
    process = psutil.Process(agent.pid)
    assert process.memory_info().rss < 80e6
    assert not any("cryptography" in region.path for region in process.memory_maps())

    run_command("fedjoule", "certs", "revoke", "--certs", cluster.certs, "--device", "near")
    assert agent.wait(30) == 1
    assert "error: the certificate of device 'near' was revoked" in agent.log
    assert "'near' is gone" in cluster.orchestrator.log

    with ScriptedDevice(reach(cluster, issue(cluster.certs, "device", "near")), "near") as new:
        assert new.welcome
    with ScriptedDevice(reach(cluster, own), "near") as old:
        assert_refused(old.error, "was revoked")


def test_an_agent_exits_when_its_handshake_is_refused(cluster):
    stale = issue(cluster.certs, "device", "stale", PAST)
    agent = cluster.agent("near", security=["--certs", stale])
    assert agent.wait(30) == 1
    assert "the certificate of device 'stale' expired on" in agent.log
    assert "trying again" not in agent.log


def test_a_missing_certificate_is_refused(cluster):
    assert_refused(refusal(reach(cluster, None)), "a certificate is missing")
    anonymous = grpc.ssl_channel_credentials((cluster.certs / "ca.pem").read_bytes())
    with (
        grpc.secure_channel(cluster.address, anonymous, [("grpc.enable_http_proxy", 0)]) as channel,
        pytest.raises(grpc.RpcError) as caught,
    ):
        check_health(channel)
    assert caught.value.code() == grpc.StatusCode.UNAVAILABLE


def test_a_foreign_certificate_is_refused(cluster, tmp_path):
    create_authority(tmp_path / "other", (), DAY)
    foreign = issue(tmp_path / "other", "operator", "admin")
    assert_refused(refusal(reach(cluster, foreign)), "are foreign to the orchestrator")
    # Now it trusts the orchestrator, so it is the orchestrator that refuses.
    shutil.copy(cluster.certs / "ca.pem", foreign)
    assert_refused(refusal(reach(cluster, foreign)), "cert.pem is foreign")


def test_an_expired_certificate_is_refused_until_it_is_renewed(cluster):
    endpoint = reach(cluster, issue(cluster.certs, "operator", "late", PAST))
    assert_refused(refusal(endpoint), "the certificate of operator 'late' expired on")
    renew(cluster.certs, Holder("operator", "late"))
    assert refusal(endpoint) is None


@pytest.mark.paced
def test_a_connection_ends_when_its_certificate_expires(cluster):
    endpoint = reach(cluster, issue(cluster.certs, "device", "brief", 3))
    with ScriptedDevice(endpoint, "brief") as device:
        assert device.welcome
        renew(cluster.certs, Holder("device", "brief"))
        assert_refused(wait_for(lambda: device.error), "expired on", UnreachableError)
    with ScriptedDevice(endpoint, "brief") as device:
        assert device.welcome


def test_revoking_covers_older_certificates_and_outlasts_a_damaged_list(cluster, tmp_path):
    old = shutil.copytree(issue(cluster.certs, "operator", "left"), tmp_path / "old")
    renew(cluster.certs, Holder("operator", "left"))
    assert refusal(reach(cluster, old)) is None
    revoke(cluster.certs, "operator", "left")
    assert_refused(refusal(reach(cluster, old)), "operator 'left' was revoked")
    listing = cluster.certs / "revoked.pem"
    sound = listing.read_bytes()
    try:
        listing.write_bytes(sound[:100])
        assert_refused(refusal(reach(cluster, old)), "was revoked")
        assert refusal(reach(cluster, cluster.certs)) is None
        assert "revoked.pem is damaged" in cluster.orchestrator.log
    finally:
        listing.write_bytes(sound)


def test_identity_comes_from_the_certificate(cluster):
    name = "pi/é 1"
    endpoint = reach(cluster, issue(cluster.certs, "device", name))
    with ScriptedDevice(endpoint, name) as honest:
        assert honest.welcome
    with ScriptedDevice(endpoint, "far") as posing:
        assert_refused(posing.error, "so it cannot register as 'far'")
    with ScriptedDevice(reach(cluster, cluster.certs), "admin") as operator:
        assert_refused(operator.error, "needs a device's certificate")


def test_a_device_can_make_no_operator_call(cluster):
    endpoint = reach(cluster, issue(cluster.certs, "device", "curious"))

    def attempt(method):
        request = getattr(pb, method.input_type.name)()
        with pytest.raises(grpc.RpcError) as caught:
            answer = getattr(stub, method.name)(
                iter([request]) if method.client_streaming else request, 30
            )
            list(answer)
        return error_of_call(caught.value, endpoint)

    methods = pb.DESCRIPTOR.services_by_name["OperatorService"].methods
    with endpoint.channel() as channel, ThreadPoolExecutor(len(methods)) as pool:
        stub = OperatorServiceStub(channel)
        for error in pool.map(attempt, methods):
            assert_refused(error, "needs an operator's certificate")
        assert check_health(channel).status == health_pb2.HealthCheckResponse.SERVING


def test_calls_of_one_device_are_limited(cluster):
    endpoint = reach(cluster, issue(cluster.certs, "device", "eager"))
    request = health_pb2.HealthCheckRequest()
    with endpoint.channel() as channel:
        stub = health_pb2_grpc.HealthStub(channel)
        with ExitStack() as stack, pytest.raises(grpc.RpcError, match="limit of 4 open calls"):
            for _ in range(5):
                watch = stub.Watch(request, 30)
                stack.callback(watch.cancel)
                next(watch)
        with pytest.raises(grpc.RpcError, match="limit of 5 calls a second"):
            for _ in range(1000):
                check_health(channel)
    assert refusal(reach(cluster, cluster.certs)) is None


@pytest.mark.paced
def test_the_orchestrator_is_renewed_without_a_restart(tmp_path, monkeypatch):
    certs = tmp_path / "certs"
    # Its certificate is for another name than the one that it is dialled by.
    with monkeypatch.context() as patch:
        patch.setattr("fedjoule_orchestrator._security.authority._LOOPBACK_HOSTS", ())
        create_authority(certs, ["localhost"], DAY)
    issue(certs, "operator", "admin")
    with Cluster(tmp_path) as cluster:
        cluster.security = ["--certs", certs]
        cluster.serve()
        endpoint = reach(cluster, certs)
        assert_refused(refusal(endpoint), "not for the host name '127.0.0.1'")
        renew(certs, ORCHESTRATOR, hosts=["127.0.0.1"])
        wait_for(lambda: "localhost, 127.0.0.1 holds" in cluster.orchestrator.log)
        assert refusal(endpoint) is None

        # Agents wait for this to be mended, as it is done in one place for all of them.
        renew(certs, ORCHESTRATOR, 3)
        assert_refused(
            wait_for(lambda: time.sleep(0.2) or refusal(endpoint)), "has expired", UnreachableError
        )
    done = run_command("fedjoule", "serve", "--state", tmp_path / "s", "--certs", certs, status=2)
    assert "the certificate of the orchestrator expired on" in done.stderr


def test_tls_against_plain_text_is_named(cluster):
    with ThreadPoolExecutor(1) as pool:
        server = grpc.server(pool)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            error = refusal(endpoint_of(f"127.0.0.1:{port}", cluster.certs, insecure=False))
        finally:
            server.stop(0).wait()
    assert_refused(error, "speaks plain text")


@pytest.mark.parametrize("insecure", [False, True])
def test_a_broken_link_is_not_blamed_on_certificates(cluster, insecure):
    def hang_up():
        while True:
            listener.accept()[0].close()

    with ThreadPoolExecutor(1) as pool, socket.create_server(("127.0.0.1", 0)) as listener:
        pool.submit(hang_up)
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        try:
            error = refusal(endpoint_of(address, None if insecure else cluster.certs, insecure))
        finally:
            listener.shutdown(socket.SHUT_RDWR)
    assert_refused(error, "cannot reach the orchestrator", UnreachableError)
