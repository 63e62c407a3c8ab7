"""A private certificate authority that signs one broker's certificate and is then forgotten."""

import ipaddress
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

VALID_DAYS = 3650


class Certificates(NamedTuple):
    """All three in PEM."""

    authority: str
    broker: str
    broker_key: str


def new_certificates(host_names: Sequence[str]) -> Certificates:
    authority_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    issuer = _name("evengrid authority")
    now = datetime.now(UTC)

    def draft(subject: x509.Name, public_key: ec.EllipticCurvePublicKey) -> x509.CertificateBuilder:
        # Valid since yesterday, for hosts whose clocks are behind.
        start = now - timedelta(days=1)
        end = now + timedelta(days=VALID_DAYS)
        return (
            x509.CertificateBuilder(issuer, subject, public_key, x509.random_serial_number(), start, end)
            .add_extension(x509.BasicConstraints(ca=subject == issuer, path_length=None), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()), False
            )
        )

    signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    authority = draft(issuer, authority_key.public_key()).add_extension(signs_certificates, critical=True)
    broker = (
        draft(_name("evengrid broker"), key.public_key())
        .add_extension(x509.SubjectAlternativeName(map(_host, host_names)), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
    )
    pem = serialization.Encoding.PEM
    return Certificates(
        authority.sign(authority_key, hashes.SHA256()).public_bytes(pem).decode(),
        broker.sign(authority_key, hashes.SHA256()).public_bytes(pem).decode(),
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()).decode(),
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
