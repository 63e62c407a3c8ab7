"""Each way in which TLS fails is told in OpenSSL's words, and the manual's commands mend it."""

import re
import shutil
import ssl
import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from evengrid_broker.client.endpoint import BrokerError, parse_endpoint
from evengrid_broker.server.certificates import new_certificates
from tests.broker.client.support import LOGIN, Watched, mosquitto
from tests.harness import IN_CI, eventually, needs_mosquitto
from tests.manual import ROOT, text_of

pytestmark = [
    needs_mosquitto,
    pytest.mark.skipif(not shutil.which("openssl") and not IN_CI, reason="no openssl"),
]

SIGNS = "-addext keyUsage=critical,keyCertSign"
HERE = "subjectAltName=DNS:localhost"
LINK = "docs/faults.md#tls"
SECTION = text_of(ROOT / "docs" / "faults.md").partition("\n## TLS\n")[2].partition("\n## ")[0]
COMMANDS = dict(re.findall(r"### ([^\n]*).*?```bash\n(.*?)```", SECTION, re.DOTALL))
SIGN_ANEW = COMMANDS["Signing the broker's certificate anew"] + "mv new-server.crt server.crt\n"
SELF_SIGN = (
    COMMANDS["Renewing a self-signed certificate"] + "mv new-server.crt server.crt; cp server.crt ca.crt"
)
RENEW_CA = COMMANDS["Renewing the CA"] + "mv new-ca.crt ca.crt\n"
FROM_DER = COMMANDS["Converting DER"] + "mv new-ca.crt ca.crt"


def ca(options=SIGNS, *, key="ca.key", out="ca.crt", name="Farm CA"):
    """Without options, this and `server` are the commands of mosquitto-tls(7)."""
    command = "openssl req -new -x509 -days 9 -extensions v3_ca"
    return f"{command} -key {key} -subj '/CN={name}' {options} -out {out};"


def server(*extensions, name="localhost", signer="ca", key="server.key", out="server.crt"):
    rows = " ".join(f"'{row}'" for row in extensions)
    extend = "-extfile ext" if rows else ""
    return (
        f"printf '%s\\n' {rows} > ext; openssl req -new -key {key} -subj '/CN={name}' | openssl x509 -req "
        f"-CA {signer}.crt -CAkey {signer}.key -CAcreateserial -days 9 {extend} -out {out};"
    )


def self_signed(name):
    return f"openssl req -new -x509 -key server.key -subj /CN={name} -out server.crt;"


def shell(folder, commands):
    subprocess.run(["sh", "-ec", commands], cwd=folder, check=True, capture_output=True)


@pytest.fixture
def folder(tmp_path):
    keys = "for k in ca server other; do openssl ecparam -name prime256v1 -genkey -noout -out $k.key; done"
    shell(tmp_path, keys)
    return tmp_path


@pytest.fixture(params=["3.12", "3.13"])
def python(request, monkeypatch):
    """Whichever Python runs the tests, it gets the default flags of this one."""
    create = ssl.create_default_context
    added = ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN

    def create_default_context(**options):
        context = create(**options)
        context.verify_flags &= ~added
        if request.param == "3.13":
            context.verify_flags |= added
        return context

    monkeypatch.setattr(ssl, "create_default_context", create_default_context)


on_3_12 = pytest.mark.parametrize("python", ["3.12"], indirect=True)
on_3_13 = pytest.mark.parametrize("python", ["3.13"], indirect=True)


@contextmanager
def secured(folder, *settings, certificate="server.crt", port=None):
    files = [f"certfile {folder / certificate}", f"keyfile {folder / 'server.key'}"]
    with mosquitto(folder, *files, *settings, port=port) as broker:
        yield broker


def endpoint_of(broker, ca_file, host="localhost"):
    return parse_endpoint(f"mqtts://{host}:{broker.port}", ca_file).signed_in(LOGIN)


async def complaint(endpoint):
    """The error of a first connection, which must be a final refusal with the link. None if it connects."""
    try:
        async with Watched(endpoint).running(patience_s=0):
            return None
    except BrokerError as error:
        assert re.fullmatch(rf"(?!cannot reach).* \(see {LINK}\)", str(error))
        return str(error)


async def assert_refused(endpoint, message):
    """`message` is a pattern, which the error and the manual must both hold."""
    assert re.search(message, await complaint(endpoint))
    assert re.search(message, SECTION)


async def assert_mended(folder, steps, *, host="localhost"):
    """Each message comes in turn, and once each has had its remedy, the link connects."""
    for message, remedy in steps.items():
        with secured(folder) as broker:
            await assert_refused(endpoint_of(broker, folder / "ca.crt", host), message)
        shell(folder, remedy)
    with secured(folder) as broker:
        assert await complaint(endpoint_of(broker, folder / "ca.crt", host)) is None


NO_KEY_USAGE = "CA cert does not include key usage extension"
NO_KEY_ID = "Missing Authority Key Identifier"
NO_ISSUER = "unable to get local issuer certificate"
UNKNOWN_ROOT = "self-signed certificate in certificate chain"
SELF_SIGNED = "self-signed certificate(?! in)"
WRONG_HOST = "Hostname mismatch"
WRONG_ADDRESS = "IP address mismatch"
NO_CERTIFICATE = "no certificate or crl found"


@pytest.mark.slow
@on_3_13
@pytest.mark.parametrize(
    ("commands", "host", "steps"),
    [
        (ca("") + server(), "localhost", {NO_KEY_USAGE: RENEW_CA}),
        (ca("") + server(name="127.0.0.1"), "127.0.0.1", {NO_KEY_USAGE: RENEW_CA, WRONG_ADDRESS: SIGN_ANEW}),
        (ca() + server(), "127.0.0.1", {WRONG_ADDRESS: SIGN_ANEW}),
        (ca() + server(name="Our broker"), "localhost", {WRONG_HOST: SIGN_ANEW}),
        (ca() + server("subjectAltName=DNS:*.farm,IP:::1", name="x"), "localhost", {WRONG_HOST: SIGN_ANEW}),
        (ca() + server("subjectAltName=DNS:barn"), "localhost", {WRONG_HOST: SIGN_ANEW}),
        (ca() + server(HERE, "authorityKeyIdentifier=none"), "localhost", {NO_KEY_ID: SIGN_ANEW}),
        (ca() + server(HERE, "extendedKeyUsage=clientAuth"), "localhost", {"certificate purpose": SIGN_ANEW}),
        (ca(name="localhost") + server(), "localhost", {SELF_SIGNED: SIGN_ANEW}),
        (ca("-addext keyUsage=digitalSignature") + server(), "localhost", {"invalid CA": RENEW_CA}),
        (
            ca() + "echo basicConstraints=CA:TRUE > e; echo subjectKeyIdentifier=none >> e;"
            "openssl x509 -in ca.crt -signkey ca.key -clrext -extfile e -out c; mv c ca.crt;"
            + server(HERE, "authorityKeyIdentifier=none"),
            "localhost",
            {NO_KEY_ID: RENEW_CA + SIGN_ANEW},
        ),
        (self_signed("barn") + "cp server.crt ca.crt", "localhost", {WRONG_HOST: SELF_SIGN}),
        (
            ca() + server() + "openssl x509 -in ca.crt -outform der -out c; mv c ca.crt",
            "localhost",
            {NO_CERTIFICATE: FROM_DER},
        ),
    ],
    ids=lambda value: next(iter(value))[:30] if isinstance(value, dict) else "",
)
async def test_the_manual_s_command_mends_the_fault(folder, python, commands, host, steps):
    shell(folder, commands)
    await assert_mended(folder, steps, host=host)


def redate(folder, name, *, from_days, to_days):
    old = x509.load_pem_x509_certificate((folder / name).read_bytes())
    now = datetime.now(UTC)
    new = x509.CertificateBuilder(
        issuer_name=old.issuer,
        subject_name=old.subject,
        public_key=old.public_key(),
        serial_number=old.serial_number,
        not_valid_before=now + timedelta(days=from_days),
        not_valid_after=now + timedelta(days=to_days),
        extensions=list(old.extensions),
    ).sign(serialization.load_pem_private_key((folder / "ca.key").read_bytes(), None), hashes.SHA256())
    (folder / name).write_bytes(new.public_bytes(serialization.Encoding.PEM))


@on_3_13
@pytest.mark.parametrize(
    ("name", "remedy"), [("server.crt", SIGN_ANEW), ("ca.crt", RENEW_CA)], ids=["own", "CA"]
)
async def test_a_certificate_that_is_out_of_date_is_refused(folder, python, name, remedy):
    shell(folder, ca() + server(HERE))
    redate(folder, name, from_days=2, to_days=9)
    with secured(folder) as broker:
        await assert_refused(endpoint_of(broker, folder / "ca.crt"), "certificate is not yet valid")
    redate(folder, name, from_days=-9, to_days=-2)
    await assert_mended(folder, {"certificate has expired": remedy})


@pytest.mark.parametrize("sends_its_ca", [False, True])
async def test_only_the_signer_s_certificate_is_trusted(folder, python, sends_its_ca):
    others = ca(key="other.key", out="other.crt", name="Shop CA") + ca(key="other.key", out="namesake.crt")
    shell(folder, ca() + server(HERE) + others)
    with secured(folder, *[f"cafile {folder / 'ca.crt'}"] * sends_its_ca) as broker:
        for ca_file in (None, folder / "other.crt", folder / "namesake.crt"):
            await assert_refused(endpoint_of(broker, ca_file), UNKNOWN_ROOT if sends_its_ca else NO_ISSUER)
        assert await complaint(endpoint_of(broker, folder / "ca.crt")) is None


@on_3_12
async def test_a_chain_must_be_whole(folder, python):
    middle = server("basicConstraints=critical,CA:TRUE", name="Middle", key="other.key", out="other.crt")
    shell(folder, ca() + middle + server(HERE, signer="other") + "cat ca.crt other.crt > both.crt")
    with secured(folder) as broker:
        await assert_refused(endpoint_of(broker, folder / "ca.crt"), NO_ISSUER)
        await assert_refused(endpoint_of(broker, folder / "other.crt"), "unable to get issuer certificate")
        await assert_refused(endpoint_of(broker, folder / "server.crt"), NO_ISSUER)
        assert await complaint(endpoint_of(broker, folder / "both.crt")) is None


async def test_a_self_signed_certificate_is_its_own_ca(folder, python):
    shell(folder, ca() + self_signed("localhost"))
    with secured(folder) as broker:
        await assert_refused(endpoint_of(broker, None), SELF_SIGNED)
        await assert_refused(endpoint_of(broker, folder / "ca.crt"), SELF_SIGNED)
        assert await complaint(endpoint_of(broker, folder / "server.crt")) is None


@on_3_13
async def test_leniency_is_announced_and_drops_the_strict_rules_alone(folder, python, monkeypatch):
    shell(folder, ca("") + server() + ca(key="other.key", out="other.crt"))
    monkeypatch.setenv("EVENGRID_TLS_STRICT", "0")
    with secured(folder) as broker:
        link = Watched(endpoint_of(broker, folder / "ca.crt"))
        async with link.running():
            assert link.events == ["tls_lenient"]
        await assert_refused(endpoint_of(broker, folder / "ca.crt", "127.0.0.1"), WRONG_ADDRESS)
        await assert_refused(endpoint_of(broker, folder / "other.crt"), "certificate signature failure")


@on_3_13
async def test_our_own_certificates_pass_the_strict_rules(tmp_path, python):
    made = new_certificates(["localhost", "127.0.0.1"])
    (tmp_path / "ca.crt").write_text(made.authority)
    (tmp_path / "server.crt").write_text(made.broker)
    (tmp_path / "server.key").write_text(made.broker_key)
    await assert_mended(tmp_path, {})
    await assert_mended(tmp_path, {}, host="127.0.0.1")


async def test_a_file_that_is_no_certificate_is_refused(folder):
    shell(
        folder,
        ca() + "openssl req -new -key server.key -subj /CN=a -out server.csr; : > empty; echo a > text",
    )
    pem = (folder / "ca.crt").read_text()
    (folder / "cut").write_text(pem[:200])
    (folder / "wide").write_text(pem, encoding="utf-16")
    causes = {
        **dict.fromkeys(["ca.key", "server.csr", "empty", "text", "wide"], NO_CERTIFICATE),
        "cut": "PEM lib",
        "missing": "No such file",
        ".": "directory",
    }
    with mosquitto(folder) as broker:
        for name, cause in causes.items():
            assert cause in (await complaint(endpoint_of(broker, folder / name))).partition("readable CA")[2]


async def test_a_port_that_wants_another_protocol_is_told_at_once(folder):
    shell(folder, ca() + server(HERE))
    with mosquitto(folder) as plain:
        await assert_refused(endpoint_of(plain, folder / "ca.crt"), "does not speak TLS")
    with secured(folder) as broker:
        await assert_refused(broker.endpoint, "speaks TLS")
        assert f"is it mqtts://127.0.0.1:{broker.port}?" in await complaint(broker.endpoint)
    with secured(folder, f"cafile {folder / 'ca.crt'}", "require_certificate true") as broker:
        await assert_refused(endpoint_of(broker, folder / "ca.crt"), "alert certificate required")
        await assert_refused(broker.endpoint, "alert certificate required")


async def test_a_certificate_that_goes_bad_in_a_run_is_refused_until_it_is_trusted_again(folder):
    others = ca(key="other.key", out="other.crt", name="Shop CA") + server(
        HERE, signer="other", out="new.crt"
    )
    shell(folder, ca() + server(HERE) + others)
    with secured(folder) as first:
        link = Watched(endpoint_of(first, folder / "ca.crt"))
        async with link.running():
            first.process.terminate()
            first.process.wait(10)
            with secured(folder, certificate="new.crt", port=first.port):
                await eventually(lambda: "broker_refused" in link.events)
                assert not link.connected.is_set()
                shutil.copy(folder / "other.crt", folder / "ca.crt")
                await eventually(link.connected.is_set)
    assert f"{NO_ISSUER} (see {LINK})" in link.texts[link.events.index("broker_refused")]
