import pytest

from evengrid.dashboard.access import Access, access_for
from evengrid_grid.errors import EvengridError


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST:8050", "127.0.0.1:1", "[::1]:8050"])
def test_loopback_names_are_served(host):
    assert Access().refusal({"Host": host, "Origin": f"http://{host}"}) is None


@pytest.mark.parametrize(
    "host", ["", "other.invalid", "localhost.other.invalid", "127.0.0.1.invalid:80", "a@localhost", "0.0.0.0"]
)
def test_other_names_are_refused(host):
    assert "only as localhost" in Access().refusal({"Host": host})


@pytest.mark.parametrize("origin", ["null", "", "http://localhost:8051", "http://localhost:8050.invalid"])
@pytest.mark.parametrize("access", [Access(), Access("token", loopback_names_only=False)])
def test_other_origins_are_refused_even_with_a_token(access, origin):
    assert "another origin" in access.refusal({"Host": "localhost:8050", "Origin": origin})


@pytest.mark.parametrize("header", ["", "token", "Bearer", "Bearer tökén", "Basic token", "Other token"])
def test_a_malformed_authorization_signs_nobody_in(header):
    assert not Access("token").signed_in(header)


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "", "lab.invalid"])
def test_beyond_loopback_needs_a_token_or_a_port_published_on_loopback(address):
    with pytest.raises(EvengridError, match="needs a token"):
        access_for(address, None, False)
    assert access_for(address, None, True) == Access(None, loopback_names_only=True)
    assert access_for(address, "token", False) == Access("token", loopback_names_only=False)
