"""Each way in which TLS fails is named, and each command that is printed mends it."""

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

pytestmark = [
    needs_mosquitto,
    pytest.mark.skipif(not shutil.which("openssl") and not IN_CI, reason="no openssl"),
]

SIGNS = "-addext keyUsage=critical,keyCertSign"
HERE = "subjectAltName=DNS:localhost"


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
    try:
        async with Watched(endpoint).running(patience_s=0):
            return None
    except BrokerError as error:
        assert "\n" not in str(error)
        return str(error)


async def mend(folder, *, host="localhost", ca_file="ca.crt"):
    """Do as the errors say until the link connects, and return them."""
    certificate = "server.crt"
    complaints = []
    while True:
        with secured(folder, certificate=certificate) as broker:
            text = await complaint(endpoint_of(broker, folder / ca_file, host))
        if text is None:
            return complaints
        assert len(complaints) < 2, [*complaints, text]
        complaints.append(text)
        (command,) = re.findall("`(.*)`", text)
        shell(folder, command)
        if "new-server.crt" in command:
            certificate = "new-server.crt"
        if given := re.search(r"give --ca-file (\S+\.crt)", text):
            ca_file = given[1]


@on_3_13
@pytest.mark.parametrize(
    ("commands", "host", "causes"),
    [
        (ca("") + server(), "localhost", ["Python 3.13 and later (CA cert does not include key usage"]),
        (ca("") + server(name="127.0.0.1"), "127.0.0.1", ["does not count for an address", "key usage"]),
        (ca() + server(), "127.0.0.1", ["only the common name 'localhost'; connect by that name"]),
        (ca() + server(name="Our broker"), "localhost", ["only the common name 'Our broker'; where"]),
        (ca() + server("subjectAltName=DNS:*.farm,IP:::1", name="x"), "localhost", ["only for *.farm, ::1"]),
        (ca() + server("subjectAltName=DNS:barn"), "localhost", ["does not count beside alternative names"]),
        (ca() + server(HERE, "authorityKeyIdentifier=none"), "localhost", ["Missing Authority Key"]),
        (ca() + server(HERE, "extendedKeyUsage=clientAuth"), "localhost", ["not meant for a server"]),
        (ca(name="localhost") + server(), "localhost", ["the same subject as its CA"]),
        (ca("-addext keyUsage=digitalSignature") + server(), "localhost", ["not marked as one that signs"]),
        (
            ca() + "echo basicConstraints=CA:TRUE > e; echo subjectKeyIdentifier=none >> e;"
            "openssl x509 -in ca.crt -signkey ca.key -clrext -extfile e -out c; mv c ca.crt;"
            + server(HERE, "authorityKeyIdentifier=none"),
            "localhost",
            ["-CA new-ca.crt"],
        ),
        (self_signed("barn") + "cp server.crt ca.crt", "localhost", ["only the common name 'barn'"]),
        (
            ca() + server() + "openssl x509 -in ca.crt -outform der -out c; mv c ca.crt",
            "localhost",
            ["in DER"],
        ),
    ],
    ids=lambda value: value[0][:30] if isinstance(value, list) else "",
)
async def test_the_command_in_the_error_mends_the_fault(folder, python, commands, host, causes):
    shell(folder, commands)
    complaints = await mend(folder, host=host)
    assert len(complaints) == len(causes), complaints
    for text, cause in zip(complaints, causes, strict=True):
        assert cause in text
        assert ("EVENGRID_TLS_STRICT" in text) == ("strict X.509" in text)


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
    return new


@on_3_13
@pytest.mark.parametrize(("name", "who"), [("server.crt", "trusted: it"), ("ca.crt", "ca.crt")])
async def test_dates_are_given_beside_the_clock(folder, python, name, who):
    shell(folder, ca() + server(HERE))
    early = redate(folder, name, from_days=2, to_days=9)
    with secured(folder) as broker:
        text = await complaint(endpoint_of(broker, folder / "ca.crt"))
    assert f"{who} is not valid before {early.not_valid_before_utc:%Y-%m-%d}" in text
    late = redate(folder, name, from_days=-9, to_days=-2)
    (text,) = await mend(folder)
    assert f"{who} expired on {late.not_valid_after_utc:%Y-%m-%d}" in text
    assert "this machine's clock says" in text


@pytest.mark.parametrize("sends_its_ca", [False, True])
async def test_the_signer_is_named_beside_what_the_file_holds(folder, python, sends_its_ca):
    others = ca(key="other.key", out="other.crt", name="Shop CA") + ca(key="other.key", out="namesake.crt")
    shell(folder, ca() + server(HERE) + others)
    with secured(folder, *[f"cafile {folder / 'ca.crt'}"] * sends_its_ca) as broker:
        assert "'Farm CA', which this system does not know" in await complaint(endpoint_of(broker, None))
        assert "other.crt holds 'Shop CA'" in await complaint(endpoint_of(broker, folder / "other.crt"))
        assert "another CA of that name" in await complaint(endpoint_of(broker, folder / "namesake.crt"))
        assert await complaint(endpoint_of(broker, folder / "ca.crt")) is None


@on_3_12
async def test_a_chain_must_be_whole(folder, python):
    middle = server("basicConstraints=critical,CA:TRUE", name="Middle", key="other.key", out="other.crt")
    shell(folder, ca() + middle + server(HERE, signer="other") + "cat ca.crt other.crt > both.crt")
    with secured(folder) as broker:
        assert "if it is an intermediate CA" in await complaint(endpoint_of(broker, folder / "ca.crt"))
        assert "is no root" in await complaint(endpoint_of(broker, folder / "other.crt"))
        assert "the broker's own certificate" in await complaint(endpoint_of(broker, folder / "server.crt"))
        assert await complaint(endpoint_of(broker, folder / "both.crt")) is None


async def test_a_self_signed_certificate_is_its_own_ca(folder, python):
    shell(folder, ca() + self_signed("localhost"))
    with secured(folder) as broker:
        assert "it is self-signed; copy it" in await complaint(endpoint_of(broker, None))
        assert "is not the one in" in await complaint(endpoint_of(broker, folder / "ca.crt"))
        assert await complaint(endpoint_of(broker, folder / "server.crt")) is None


@on_3_13
async def test_leniency_is_announced_and_drops_the_strict_rules_alone(folder, python, monkeypatch):
    shell(folder, ca("") + server() + ca(key="other.key", out="other.crt"))
    monkeypatch.setenv("EVENGRID_TLS_STRICT", "0")
    with secured(folder) as broker:
        link = Watched(endpoint_of(broker, folder / "ca.crt"))
        async with link.running():
            assert link.events == ["tls_lenient"]
        assert "not valid for" in await complaint(endpoint_of(broker, folder / "ca.crt", "127.0.0.1"))
        assert "another CA" in await complaint(endpoint_of(broker, folder / "other.crt"))


@on_3_13
async def test_our_own_certificates_pass_the_strict_rules(tmp_path, python):
    made = new_certificates(["localhost", "127.0.0.1"])
    (tmp_path / "ca.crt").write_text(made.authority)
    (tmp_path / "server.crt").write_text(made.broker)
    (tmp_path / "server.key").write_text(made.broker_key)
    assert await mend(tmp_path) == await mend(tmp_path, host="127.0.0.1") == []


async def test_a_name_in_a_certificate_stays_out_of_the_command(folder):
    shell(folder, ca() + server(name="$(touch planted)"))
    assert len(await mend(folder)) == 1
    assert not (folder / "planted").exists()


async def test_a_file_that_is_no_certificate_is_told_for_what_it_is(folder):
    shell(
        folder,
        ca() + "openssl req -new -key server.key -subj /CN=a -out server.csr; : > empty; echo a > text",
    )
    pem = (folder / "ca.crt").read_text()
    (folder / "cut").write_text(pem[:200])
    (folder / "wide").write_text(pem, encoding="utf-16")
    causes = {
        "ca.key": "private key",
        "server.csr": "signing request",
        "empty": "is empty",
        "text": "holds no certificate",
        "cut": "cut short",
        "wide": "UTF-16",
        "missing": "No such file",
        ".": "directory",
    }
    with mosquitto(folder) as broker:
        for name, cause in causes.items():
            assert cause in (await complaint(endpoint_of(broker, folder / name))).partition("readable CA")[2]


async def test_a_port_that_wants_another_protocol_is_told_at_once(folder):
    shell(folder, ca() + server(HERE))
    with mosquitto(folder) as plain:
        text = await complaint(endpoint_of(plain, folder / "ca.crt"))
        assert "does not speak TLS" in text
        assert f"use mqtt://localhost:{plain.port} without --ca-file" in text
    with secured(folder) as broker:
        assert f"speaks TLS; use mqtts://127.0.0.1:{broker.port}" in await complaint(broker.endpoint)
    with secured(folder, f"cafile {folder / 'ca.crt'}", "require_certificate true") as broker:
        assert "demands a client certificate" in await complaint(endpoint_of(broker, folder / "ca.crt"))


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
    assert "signed by 'Shop CA'" in link.texts[link.events.index("broker_refused")]
