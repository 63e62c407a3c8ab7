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
    """The CA's certificate, and the broker's certificate and private key, all in PEM."""

    authority: str
    broker: str
    broker_key: str


def new_certificates(host_names: Sequence[str]) -> Certificates:
    authority_key = ec.generate_private_key(ec.SECP256R1())
    broker_key = ec.generate_private_key(ec.SECP256R1())
    signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
    issuer = _name("evengrid authority")
    now = datetime.now(UTC)

    def draft(subject: x509.Name, public_key: ec.EllipticCurvePublicKey) -> x509.CertificateBuilder:
        builder = x509.CertificateBuilder(
            issuer_name=issuer,
            subject_name=subject,
            public_key=public_key,
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(days=1),  # for hosts whose clocks are behind
            not_valid_after=now + timedelta(days=VALID_DAYS),
        )
        return (
            builder.add_extension(
                x509.BasicConstraints(ca=subject == issuer, path_length=None), critical=True
            )
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
            .add_extension(signer, critical=False)
        )

    signs_certificates = x509.KeyUsage(
        key_cert_sign=True,
        crl_sign=True,
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    authority = draft(issuer, authority_key.public_key()).add_extension(signs_certificates, critical=True)
    broker = (
        draft(_name("evengrid broker"), broker_key.public_key())
        .add_extension(x509.SubjectAlternativeName(map(_host, host_names)), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
    )
    pem = serialization.Encoding.PEM
    key_bytes = broker_key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Certificates(
        authority=authority.sign(authority_key, hashes.SHA256()).public_bytes(pem).decode(),
        broker=broker.sign(authority_key, hashes.SHA256()).public_bytes(pem).decode(),
        broker_key=key_bytes.decode(),
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
