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


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("scheme", ["https", "s3"])
def test_only_a_trusted_server_is_read(data, grid, tmp_path, out, scheme, version):
    trusted, other = certify(tmp_path, "ca"), certify(tmp_path, "other")
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=critical,CA:FALSE"]
    certificate = certify(tmp_path, "server", "-CA", "ca.pem", "-CAkey", "ca.key", *leaf)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = context.maximum_version = version
    context.load_cert_chain(certificate, tmp_path / "server.key")
    server = Server()
    server.socket = context.wrap_socket(server.socket, server_side=True)
    data.to_zarr(tmp_path / "in.zarr")
    server.upload(tmp_path / "in.zarr", "bucket/in.zarr")
    url = server.url.replace("http:", "https:")
    field = f"{url}/bucket/in.zarr" if scheme == "https" else "s3://bucket/in.zarr"

    def label_trusting(ca, status):
        env = {"SSL_CERT_FILE": str(ca), "SSL_CERT_DIR": "", "AWS_ENDPOINT_URL": url}
        env |= {"AWS_ACCESS_KEY_ID": "dummy-id", "AWS_SECRET_ACCESS_KEY": "dummy-secret"}
        return label(field, out, "--input-storage", "retry_seconds=0", status=status, env=env)

    with server:
        assert "certificate" in label_trusting(other, 1).stderr and not server.log
        label_trusting(trusted, 0)
    assert_labels(out, data.clc >= 85, grid)
    assert all(("Authorization" in headers) == (scheme == "s3") for *_, headers in server.log)
