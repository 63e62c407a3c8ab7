"""What a certificate says."""

import ipaddress
from contextlib import suppress
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

UNREADABLE = (ValueError, x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType)
"""cryptography reads less than OpenSSL does."""


def certificates_in(path: Path | None) -> list[x509.Certificate]:
    with suppress(OSError, *UNREADABLE):
        if path:
            return x509.load_pem_x509_certificates(path.read_bytes())
    return []


def is_signed_by(certificate: x509.Certificate, signer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(signer)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def is_self_signed(certificate: x509.Certificate) -> bool:
    return is_signed_by(certificate, certificate)


def alternative_names(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [*names.get_values_for_type(x509.DNSName), *map(str, names.get_values_for_type(x509.IPAddress))]


def has_key_id(certificate: x509.Certificate) -> bool:
    return any(isinstance(each.value, x509.SubjectKeyIdentifier) for each in certificate.extensions)


def common_name(name: x509.Name) -> str:
    return next((str(each.value) for each in name.get_attributes_for_oid(x509.NameOID.COMMON_NAME)), "")


def title(name: x509.Name) -> str:
    return repr((common_name(name) or name.rfc4514_string())[:80])


def is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
