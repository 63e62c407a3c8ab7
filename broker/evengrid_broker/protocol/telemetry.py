"""The messages for operators. No agent reads any of them."""

from typing import Literal

from msgspec import Struct

from evengrid_broker.protocol.messages import Label, Link
from evengrid_grid.sweeps.values import Real

Contact = Literal["up", "waiting", "silent", "deaf", "open"]
"""A neighbour is in touch, not heard from yet, no longer heard, heard but not hearing, or switched off."""
Saturation = Literal["min", "max"]
NoticeKind = Literal["scenario", "command", "fault", "recovery"]
Phase = Literal["waiting", "scenario", "running"]


class NeighbourStatus(Struct, frozen=True):
    contact: Contact
    capacity_kw: Real
    flow_kw: Real | None
    age_s: Real | None
    last_heard: Link | None


class Status(Struct, frozen=True):
    """An agent's own account of itself. Its last will holds only `online` and `instance`."""

    online: bool
    instance: Label = ""
    ready: bool = False
    law: str = ""
    estimate: Real | None = None
    average: Real | None = None
    setpoint_kw: Real | None = None
    saturation: Saturation | None = None
    neighbours: dict[str, NeighbourStatus] = {}
    sent: int = 0
    received: int = 0
    dropped: dict[str, int] = {}
    device_setpoint_kw: Real | None = None
    """The set-point that the device follows, by the meter. `setpoint_kw` is what the agent asks for."""
    device_stuck: bool = False
    """The device does not take its set-points."""
    loop: str | None = None
    """A line of the loop that the agent holds still for."""


class State(Struct, frozen=True):
    """The plant's summary. Loadings and frequency are None while no bus is energised."""

    t_s: float
    worst_loading: float | None
    worst_line: str | None
    frequency_hz: float | None
    worst_uncontrollable_loading: float | None
    worst_uncontrollable_line: str | None
    peak_loading: float
    overloaded_s: float
    setpoints_kw: dict[str, float]
    dark: list[str]
    lost_synchronism: list[str]
    """The lines across which synchronism is lost."""
    phase: Phase
    agents: int
    agents_offline: list[str] = []
    lag_s: float = 0.0
    dropped: dict[str, int] = {}
    run: int = 0
    peak_uncontrollable_loading: float = 0.0
    uncontrollable_overloaded_s: float = 0.0
    devices_stuck: list[str] = []
    """The buses whose agents report that their device does not take its set-points."""
    loops: list[str] = []
    """Lines that, by the agents' reports, lie on a loop."""


class Snapshot(Struct, frozen=True):
    """The whole plant at one instant. Lists follow the grid file's order of lines or of buses."""

    t_s: float
    flows_kw: list[float]
    closed: list[bool]
    controllable: list[bool]
    energised: list[bool]
    frequencies_hz: list[float]
    loads_kw: list[float]
    supplying: list[bool]
    setpoints_kw: list[float]
    outputs_kw: list[float]
    min_kw: list[float]
    max_kw: list[float]


class Notice(Struct, frozen=True):
    """Something that happened in the plant."""

    t_s: float
    kind: NoticeKind
    text: str


class Reply(Struct, frozen=True):
    accepted: bool
    topic: str
    reason: str
    """What was done, or why nothing was."""
    t_s: float
    id: str | None = None
    done: dict[str, float | bool] | None = None
    """An accepted command's payload, so that a recording can play it again."""
