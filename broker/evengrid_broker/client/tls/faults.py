"""Why a broker's certificate was not trusted, and what mends that."""

import ssl
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from enum import IntEnum

from cryptography import x509

from evengrid_broker.client.endpoint import STRICT_VARIABLE, Endpoint
from evengrid_broker.client.tls.probes import handshake_error, presented_certificate
from evengrid_broker.client.tls.reading import (
    UNREADABLE,
    alternative_names,
    certificates_in,
    common_name,
    has_key_id,
    is_address,
    is_self_signed,
    is_signed_by,
    title,
)
from evengrid_broker.client.tls.remedies import RENEW_CA, sign_anew
from evengrid_broker.client.tls.trust import verifying_context
from evengrid_grid.errors import printable
from evengrid_grid.notes import listed


class Code(IntEnum):
    """Of OpenSSL's X509_V_ERR numbers."""

    NO_ISSUER = 2
    BAD_SIGNATURE = 7
    NOT_YET_VALID = 9
    EXPIRED = 10
    SELF_SIGNED = 18
    UNKNOWN_ROOT = 19
    NO_LOCAL_ISSUER = 20
    UNVERIFIED_LEAF = 21
    WRONG_PURPOSE = 26
    WRONG_HOST = 62
    WRONG_ADDRESS = 64
    WEAK_KEY = 66
    WEAK_CA_KEY = 67
    WEAK_DIGEST = 68
    INVALID_CA = 79
    NO_SUBJECT_KEY_ID = 86
    CA_NOT_CRITICAL = 89
    NO_CA_KEY_USAGE = 92


_OF_DATES = (Code.NOT_YET_VALID, Code.EXPIRED)
_OF_NAMES = (Code.WRONG_HOST, Code.WRONG_ADDRESS)
_OF_SIGNERS = (
    Code.NO_ISSUER,
    Code.BAD_SIGNATURE,
    Code.SELF_SIGNED,
    Code.UNKNOWN_ROOT,
    Code.NO_LOCAL_ISSUER,
    Code.UNVERIFIED_LEAF,
)
_OF_STRENGTH = (Code.WEAK_KEY, Code.WEAK_CA_KEY, Code.WEAK_DIGEST)
_OF_THE_CA = (Code.INVALID_CA, Code.NO_SUBJECT_KEY_ID, Code.CA_NOT_CRITICAL, Code.NO_CA_KEY_USAGE)


def certificate_fault(endpoint: Endpoint, error: ssl.SSLCertVerificationError) -> str:
    """One line. It blocks, since a failed handshake keeps no certificate, and we must ask again."""
    is_strict_only = False
    if verifying_context(endpoint).verify_flags & ssl.VERIFY_X509_STRICT:
        lenient_error = handshake_error(endpoint, verifying_context(replace(endpoint, is_strict=False)))
        is_strict_only = lenient_error is None
        if isinstance(lenient_error, ssl.SSLCertVerificationError):
            error = lenient_error  # the graver fault, which a strict one can hide
    cause = error.verify_message
    with suppress(*UNREADABLE):
        if presented := presented_certificate(endpoint):
            case = _Case(
                endpoint=endpoint,
                code=error.verify_code,
                message=error.verify_message,
                certificate=x509.load_der_x509_certificate(presented),
                authorities=certificates_in(endpoint.ca_file),
            )
            cause = case.strict_fault() if is_strict_only else case.fault()
    if is_strict_only:
        cause += f". Or set {STRICT_VARIABLE}=0 to check its CA, dates and name only, as Python 3.12 does"
    return printable(f"the certificate of {endpoint.url} is not trusted: {cause}")


@dataclass(frozen=True)
class _Case:
    endpoint: Endpoint
    code: int
    message: str
    certificate: x509.Certificate
    authorities: list[x509.Certificate]
    """Those in the CA file."""

    @property
    def _sign_anew(self) -> str:
        return sign_anew(self.certificate, self.endpoint.host)

    @property
    def _signers(self) -> list[x509.Certificate]:
        """By their names alone."""
        return [each for each in self.authorities if each.subject == self.certificate.issuer]

    def strict_fault(self) -> str:
        # A certificate can name its CA's key only if the CA has an id for it.
        renews_ca = not all(has_key_id(each) for each in self._signers)
        remedy = sign_anew(self.certificate, self.endpoint.host, renews_ca=renews_ca)
        if self.code in _OF_THE_CA:
            remedy = RENEW_CA
        return f"it fails the strict X.509 rules of Python 3.13 and later ({self.message}); {remedy}"

    def fault(self) -> str:
        if self.code in _OF_NAMES:
            return self._name_fault()
        if self.code in _OF_DATES:
            return self._date_fault()
        if self.code in _OF_SIGNERS:
            is_self_issued = self.certificate.issuer == self.certificate.subject
            return self._self_issued_fault() if is_self_issued else self._signer_fault()
        if self.code in _OF_STRENGTH:
            return f"{self.message}; make it anew, with keys of at least 2048 bits and with SHA-256"
        if self.code == Code.INVALID_CA:
            return f"its CA is not marked as one that signs certificates; {RENEW_CA}"
        if self.code == Code.WRONG_PURPOSE:
            return f"it is not meant for a server; {self._sign_anew}"
        return self.message

    def _name_fault(self) -> str:
        host = self.endpoint.host
        names = alternative_names(self.certificate)
        common = common_name(self.certificate.subject)
        remedy = self._sign_anew
        if common.lower() == host:
            where = "for an address" if is_address(host) else "beside alternative names"
            has = f"which is only its common name, and that does not count {where}"
        elif names:
            has = f"only for {listed(names, most=6)}"
            remedy = f"connect by such a name, or {remedy}"
        elif common:
            has = f"and has only the common name {common!r}"
            if not (is_address(common) or " " in common):
                remedy = f"connect by that name, or {remedy}"
        else:
            has = "and names no host"
        return f"it is not valid for {host!r}, {has}; {remedy}"

    def _date_fault(self) -> str:
        now = datetime.now(UTC)
        clock = f"this machine's clock says {_moment(now)}"
        for each in (self.certificate, *self._signers):
            is_own = each is self.certificate
            who = "it" if is_own else f"its CA in {self.endpoint.ca_file}"
            if now < each.not_valid_before_utc:
                start = _moment(each.not_valid_before_utc)
                return f"{who} is not valid before {start}, and {clock}; set the clock, or wait until then"
            if now > each.not_valid_after_utc:
                remedy = self._sign_anew if is_own else RENEW_CA
                end = _moment(each.not_valid_after_utc)
                return f"{who} expired on {end}, and {clock}; if that is right, then {remedy}"
        return f"a CA above it is out of date ({self.message}), and {clock}; if that is right, renew that CA"

    def _self_issued_fault(self) -> str:
        ca_file = self.endpoint.ca_file
        if is_self_signed(self.certificate):
            absent = f", and is not the one in {ca_file}" if ca_file else ""
            remedy = "copy it from the broker (Mosquitto's certfile) and give it with --ca-file"
            return f"it is self-signed{absent}; {remedy}"
        return (
            f"it has the same subject as its CA ({title(self.certificate.subject)}), and so passes for "
            f"self-signed; {self._sign_anew}"
        )

    def _signer_fault(self) -> str:
        ca_file = self.endpoint.ca_file
        issuer = self.certificate.issuer
        signed = f"it is signed by {title(issuer)}"
        if not ca_file:
            return f"{signed}, which this system does not know; give that CA's certificate with --ca-file"
        if any(is_signed_by(self.certificate, each) for each in self.authorities):
            return f"{signed}, which is in {ca_file} but is no root; add the CAs above it to that file"
        if self.certificate in self.authorities:
            return f"{ca_file} is the broker's own certificate; give that of its CA, {title(issuer)}, instead"
        if self._signers:
            return (
                f"{signed}, but {ca_file} holds another CA of that name, with another key; "
                "copy the CA's certificate from the broker again"
            )
        held = listed([title(each.subject) for each in self.authorities], most=3) or "another CA"
        return (
            f"{signed}, but {ca_file} holds {held}; give the signer's certificate instead, "
            "or add it to that file if it is an intermediate CA"
        )


def _moment(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"
