"""Commands that mend a certificate. They keep every key, and name files as mosquitto-tls(7) does."""

import re
import shlex

from cryptography import x509

from evengrid_broker.client.tls.reading import alternative_names, common_name, is_address, is_self_signed

_RENEW_CA = (
    "printf '%s\\n' basicConstraints=critical,CA:TRUE keyUsage=critical,keyCertSign,cRLSign "
    "subjectKeyIdentifier=hash > ca.ext && "
    "openssl x509 -in ca.crt -signkey ca.key -days 3650 -clrext -extfile ca.ext -out new-ca.crt"
)
"""The CA keeps its name and serial number too, so all that it has signed stays valid."""
RENEW_CA = f"where the CA's key is, run `{_RENEW_CA}`, and give --ca-file new-ca.crt"


def sign_anew(certificate: x509.Certificate, host: str, *, renews_ca: bool = False) -> str:
    """For `host`, and for the names that other clients may know the broker by."""
    known = alternative_names(certificate) or [common_name(certificate.subject)]
    # They come from a certificate that we do not trust, and go into a command.
    known = [name for name in known if re.fullmatch(r"[\w.:*-]+", name, re.ASCII)]
    hosts = dict.fromkeys([*known, host.encode("idna").decode()])
    tagged = ",".join(f"{'IP' if is_address(name) else 'DNS'}:{name}" for name in hosts)
    names = shlex.quote(f"subjectAltName={tagged}")
    request = "openssl req -new -key server.key -subj /CN=mqtt-broker"
    if is_self_signed(certificate):
        return (
            f"on the broker, run `{request} -x509 -days 825 -addext {names} -out new-server.crt`, "
            "restart it with that, and give --ca-file new-server.crt"
        )
    sign = (
        f"printf '%s\\n' {names} authorityKeyIdentifier=keyid,issuer > server.ext && {request} | "
        f"openssl x509 -req -CA {'new-ca.crt' if renews_ca else 'ca.crt'} -CAkey ca.key -CAcreateserial "
        "-days 825 -extfile server.ext -out new-server.crt"
    )
    restart = "restart the broker with new-server.crt"
    if renews_ca:
        return f"where the CA's key is, run `{_RENEW_CA} && {sign}`, {restart}, and give --ca-file new-ca.crt"
    return f"where the CA's key is, run `{sign}`, and {restart}"
