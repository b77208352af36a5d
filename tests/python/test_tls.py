"""HTTPS, against a loopback server whose certificate comes from a CA made here."""

import shutil
import ssl
import subprocess
import sys

import pytest
from servers import Server
from support import assert_labels, label

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("openssl"), reason="needs SSL_CERT_FILE and openssl"
)


def certify(folder, name, *more):
    files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"]
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *files, *more]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.pem"


class TlsServer(Server):
    handshakes = 0

    def get_request(self):
        self.handshakes += 1
        return super().get_request()


@pytest.fixture
def secure(data, tmp_path, monkeypatch, request):
    """Holds bucket/in.zarr. It is certified by ca.pem, and the system trusts only other.pem."""
    certify(tmp_path, "ca")
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=critical,CA:FALSE"]
    certificate = certify(tmp_path, "server", "-CA", "ca.pem", "-CAkey", "ca.key", *leaf)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = context.maximum_version = getattr(request, "param", ssl.TLSVersion.TLSv1_3)
    context.load_cert_chain(certificate, tmp_path / "server.key")
    server = TlsServer()
    server.socket = context.wrap_socket(server.socket, server_side=True)
    server.url = server.url.replace("http:", "https:")
    data.to_zarr(tmp_path / "in.zarr")
    server.upload(tmp_path / "in.zarr", "bucket/in.zarr")
    env = {"SSL_CERT_FILE": certify(tmp_path, "other"), "SSL_CERT_DIR": "", "AWS_ENDPOINT_URL": server.url}
    for name, value in (env | {"AWS_ACCESS_KEY_ID": "dummy-id", "AWS_SECRET_ACCESS_KEY": "dummy"}).items():
        monkeypatch.setenv(name, str(value))
    with server:
        yield server


@pytest.mark.parametrize("secure", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], indirect=True)
@pytest.mark.parametrize("scheme", ["https", "s3"])
def test_only_a_trusted_server_is_read(data, grid, secure, tmp_path, out, scheme):
    field = f"{secure.url}/bucket/in.zarr" if scheme == "https" else "s3://bucket/in.zarr"
    refusal = label(field, out, status=1).stderr
    assert "certificate is not trusted" in refusal and "ca_bundle" in refusal
    assert secure.handshakes == 1 and not secure.log
    label(field, out, env={"SSL_CERT_FILE": str(tmp_path / "ca.pem")})
    assert_labels(out, data.clc >= 85, grid)
    assert all(("Authorization" in headers) == (scheme == "s3") for *_, headers in secure.log)


@pytest.mark.parametrize("way", ["variable", "profile", "option", "option for https"])
def test_a_ca_bundle_is_trusted(data, grid, secure, tmp_path, out, way):
    bundle = tmp_path / "bundle.pem"
    bundle.write_text((tmp_path / "other.pem").read_text() + (tmp_path / "ca.pem").read_text())
    (tmp_path / "config").write_text(f"[default]\nca_bundle = {bundle}\n")
    env = {
        "variable": {"AWS_CA_BUNDLE": str(bundle)},
        "profile": {"AWS_CONFIG_FILE": str(tmp_path / "config")},
    }.get(way)
    field = f"{secure.url}/bucket/in.zarr" if "https" in way else "s3://bucket/in.zarr"
    label(field, out, *([] if env else ["--input-storage", f"ca_bundle={bundle}"]), env=env)
    assert_labels(out, data.clc >= 85, grid)


@pytest.mark.parametrize("name", ["absent.pem", "ca.key"])
def test_an_unusable_bundle_is_named(secure, tmp_path, out, name):
    failed = label("s3://bucket/in.zarr", out, status=2, env={"AWS_CA_BUNDLE": str(tmp_path / name)})
    assert f"CA bundle {tmp_path / name}" in failed.stderr


def test_a_certificate_for_another_name_is_refused(secure, tmp_path, out):
    field = f"{secure.url.replace('127.0.0.1', 'localhost')}/bucket/in.zarr"
    failed = label(field, out, "--input-storage", f"ca_bundle={tmp_path / 'ca.pem'}", status=1)
    assert "not valid for name" in failed.stderr and secure.handshakes == 1


def test_only_https_needs_the_cas_of_the_system(data, grid, server, secure, tmp_path, out):
    (tmp_path / "none.pem").touch()
    env = {"SSL_CERT_FILE": str(tmp_path / "none.pem"), "AWS_ENDPOINT_URL": server.url}
    assert "certificate" in label(f"{secure.url}/bucket/in.zarr", out, status=1, env=env).stderr
    server.objects = secure.objects
    label(f"{server.url}/bucket/in.zarr", "s3://out/l.zarr", env=env)
    assert_labels(server.download("out/l.zarr", out), data.clc >= 85, grid)
