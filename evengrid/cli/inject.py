"""`evengrid inject`: change a load or a device in a running grid."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import NamedTuple

from evengrid.cli import numbers
from evengrid.cli.live_options import add_broker_options, add_grid_name_option, run_until_signal, safe_id
from evengrid.cli.running_grid import search_from, target_from
from evengrid.live.operator import Operator
from evengrid_broker.protocol.telemetry import Summary
from evengrid_grid.errors import EvengridError, printable

SILENCE_S = 5.0
_FLAGS = {"true": True, "false": False}
_SETTINGS = "such as available_kw=20 or online=false"
_NEEDS_LOGIN = "the broker passes a command to real devices only with the --remote login; give it as --login"


class _Setting(NamedTuple):
    key: str
    value: float | bool


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", type=safe_id, metavar="BUS|DEVICE")
    parser.add_argument(
        "settings",
        type=_setting,
        nargs="+",
        metavar="KW|KEY=VALUE",
        help="a bus's new load, where positive consumes; or what to change, such as available_kw=20, "
        "demand_kw=11, schedule_kw=-5, online=false, load_kvar=2 or load_l1_kw=3",
    )
    parser.add_argument(
        "--ramp", type=numbers.non_negative, default=0.0, metavar="S", help="get there over this time"
    )
    text = "on real devices: the time after which the site's file holds again (default 900)"
    parser.add_argument("--for", dest="for_s", type=numbers.positive, metavar="S", help=text)
    add_grid_name_option(parser)
    add_broker_options(parser, port=True, finds=True)


def run(args: Namespace) -> int:
    fields: dict[str, float | bool] = {}
    for key, value in args.settings:
        if key in fields:
            raise EvengridError(f"{printable(key)} is given twice")
        fields[key] = value
    of_load = {key for key in fields if key.startswith("load_")}
    if of_load and (others := fields.keys() - of_load):
        raise EvengridError(f"a load and {printable(min(others))} need an inject each")
    if args.for_s:
        fields["for_s"] = args.for_s
    return run_until_signal(_inject(args, fields, is_load=bool(of_load)))


def _setting(text: str) -> _Setting:
    """Parse KW or KEY=VALUE. The key is left to the plant, which knows those that a device has."""
    key, equals, value = text.partition("=")
    try:
        if not equals:
            return _Setting(key="load_kw", value=numbers.finite(text))
        if key not in ("", "id", "ramp_s"):
            flag = _FLAGS.get(value.lower())
            return _Setting(key=key, value=numbers.finite(value) if flag is None else flag)
    except ArgumentTypeError:
        pass
    raise ArgumentTypeError(f"must be a finite number or a setting, {_SETTINGS}, not {text!r}")


async def _inject(args: Namespace, fields: dict[str, float | bool], *, is_load: bool) -> None:
    target = await target_from(args, search_from(args))
    operator = Operator(target.endpoint, target.name, ["reply", "state"])
    async with operator.running():
        kind = "load" if is_load else await _equipment_kind(operator)
        try:
            reply = await operator.command([kind, args.name], fields | {"ramp_s": args.ramp})
        except EvengridError as error:
            is_real = operator.state and operator.state.ac and operator.state.ac.gateways
            raise EvengridError(f"{error}; {_NEEDS_LOGIN}" if is_real else str(error)) from None
        if not reply.accepted and is_load and await _is_only_a_device(operator, args.name):
            raise EvengridError(f"{args.name} is a device and has no load; say what to change, {_SETTINGS}")
    if not reply.accepted:
        raise EvengridError(f"the plant refused: {printable(reply.reason)}")
    print(printable(reply.reason))


async def _is_only_a_device(operator: Operator, name: str) -> bool:
    summary = await _summary(operator)
    ac = summary.ac
    return bool(ac and name in ac.devices and name not in [*ac.voltages_pu, *summary.dark])


async def _equipment_kind(operator: Operator) -> str:
    """The command topic's word for equipment: "device" on a site, and else "supplier"."""
    return "device" if (await _summary(operator)).ac else "supplier"


async def _summary(operator: Operator) -> Summary:
    try:
        await operator.until(lambda: operator.state, SILENCE_S)
    except TimeoutError:
        raise EvengridError(f"no grid named {operator.topics.grid!r} is running") from None
    assert operator.state
    return operator.state
