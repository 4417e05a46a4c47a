"""This module gives a testbed a certificate authority, which ends with it."""

from pathlib import Path

from .testbed import Testbed

NEW_CERTIFICATE = (
    "openssl", "req", "-x509", "-days", "2", "-nodes",
    "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
)  # fmt: skip


def authority(testbed: Testbed) -> Path:
    """Returns the authority's certificate. From then on, narfs and Nix trust it."""
    certificate = testbed.scratch / "authority.pem"
    if not certificate.exists():
        files = ["-out", certificate, "-keyout", certificate.with_suffix(".key")]
        testbed.run(*NEW_CERTIFICATE, *files, "-subj", "/CN=testbed")
        testbed.environment["NIX_SSL_CERT_FILE"] = str(certificate)
    return certificate


def server_certificate(testbed: Testbed, address: str) -> tuple[Path, Path]:
    """Returns a certificate for an IP address, and its key."""
    issuer, certificate, key = authority(testbed), testbed.path("pem"), testbed.path("key")
    testbed.run(
        *NEW_CERTIFICATE, "-out", certificate, "-keyout", key, "-subj", f"/CN={address}",
        "-CA", issuer, "-CAkey", issuer.with_suffix(".key"),
        "-addext", f"subjectAltName=IP:{address}", "-addext", "basicConstraints=CA:FALSE",
    )  # fmt: skip
    return certificate, key
