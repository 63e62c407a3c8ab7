"""The bytes of released messages. Other people's gateways and older agents depend on them."""

import msgspec
import pytest

from evengrid_broker.protocol.messages import Link, Meter, SetPoint
from evengrid_broker.protocol.newton import NewtonOrder, NewtonReport
from evengrid_broker.protocol.wire import encode

LINK = (
    b'{"v":1,"run":2,"seq":3,"heard":4,"hearing":true,"beta":true,"phi":0.5,"sweeps":{"height":1,'
    b'"order":{"solve":"s","sweep":1,"level":0.5,"offset_hz":0.0,"island":[1.0,2.0,3.0,4.0,5.0]},'
    b'"report":{"solve":"s","sweep":1,"reach":[1.0,2.0,3.0,4.0,5.0,6.0,7.0,8.0],'
    b'"preference":[1.0,2.0,3.0,4.0],"balance":[1.0,2.0,3.0,4.0,5.0]}}}'
)
METER = (
    b'{"v":1,"run":2,"seq":3,"t_s":7.5,"energised":true,"frequency_hz":49.9,"load_kw":19.0,"output_kw":20.0,'
    b'"flows_kw":{"R6":1.0},"closed":{"R6":true},"inverter":null,"holder":null}'
)
SETPOINT = b'{"v":1,"run":2,"seq":3,"setpoint_kw":17.9}'


@pytest.mark.parametrize(("payload", "kind"), [(LINK, Link), (METER, Meter), (SETPOINT, SetPoint)])
def test_a_released_message_is_written_as_it_is_read(payload, kind):
    assert encode(msgspec.json.decode(payload, type=kind)) == payload


def test_each_place_in_an_array_keeps_its_meaning():
    report = msgspec.json.decode(LINK, type=Link).sweeps.report
    assert msgspec.structs.asdict(report.reach) == {
        "low_kw": 1,
        "low_kw_per_level": 2,
        "low_kw_per_hz": 3,
        "high_kw": 4,
        "high_kw_per_level": 5,
        "high_kw_per_hz": 6,
        "need": 7,
        "need_per_hz": 8,
    }
    assert msgspec.structs.asdict(report.preference) == {
        "export_kw": 1,
        "export_kw_per_hz": 2,
        "moved_kw": 3,
        "moved_kw_per_hz": 4,
    }
    assert msgspec.structs.asdict(report.balance) == {
        "least_kw": 1,
        "most_kw": 2,
        "scheduled_kw": 3,
        "present_kw": 4,
        "droop_kw_per_hz": 5,
    }


@pytest.mark.parametrize("ending", [b"7.0]", b"7.0,8.0,9.0]", b"7.0,1e31]"])
def test_an_array_of_another_length_or_beyond_the_bounds_is_refused(ending):
    with pytest.raises(msgspec.ValidationError):
        msgspec.json.decode(LINK.replace(b"7.0,8.0]", ending), type=Link)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (NewtonOrder, ("on_mains", "warm", "turn", "scale", "steps", "apply")),
        (NewtonReport, ("stock", "answer", "progress", "outlook")),
    ],
)
def test_the_newton_law_s_fields_keep_their_released_keys(kind, keys):
    assert tuple(each.encode_name for each in msgspec.structs.fields(kind))[: len(keys)] == keys
