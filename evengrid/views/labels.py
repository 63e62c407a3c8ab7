"""What all views word alike: names and titles cut to fit, and the least amounts that are worth a remark."""

from collections.abc import Collection

from evengrid.runs.run import Run
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.network import Network
from evengrid_grid.notes import counted
from evengrid_grid.phases import PHASES
from evengrid_grid.state import DeviceReading

NOTABLE_KW = 0.05
NOTABLE_KWH = 0.05
NOTABLE_GAP = 1e-3
"""Two loadings that differ by less than this get no remark."""


def shortened(name: str, most: int = 28) -> str:
    """The name in at most `most` letters. Both ends stay, since long ids tend to differ in a last number."""
    return name if len(name) <= most else f"{name[: most // 2]}..{name[-(most // 2 - 2) :]}"


def label_of(part: object) -> str:
    """The free text of a bus, line or device. It is empty in the paper's model, which has no such key."""
    return getattr(part, "label", "")


def phases_text(reading: DeviceReading) -> str:
    """The phases that a device is on, such as "L1+L2". It is empty for all three."""
    phases = reading.phases or PHASES
    return "+".join(phases) if len(phases) < len(PHASES) else ""


def line_labels(network: Network) -> list[str]:
    """Each line's name. A long one has each bus id cut by itself, or it would read like one id."""
    return [
        line.name
        if len(line.name) <= 34
        else f"{shortened(line.from_bus, 16)} to {shortened(line.to_bus, 16)}"
        for line in network.lines
    ]


def loading_label(network: Network) -> str:
    return "current / rating" if network.has_voltages else "flow / capacity"


def short_names(names: Collection[str]) -> list[str]:
    """The controllers' names with module:Class cut to Class, unless two would then be the same."""
    short = [name.rpartition(":")[2] for name in names]
    return short if len(set(short)) == len(short) else list(names)


def controller_title(name: str, network: Network) -> str:
    if name in CONTROLLERS:
        return CONTROLLERS[name].title.format(central_delay_s=network.control.central_delay_s)
    return shortened(name)


def unknown_remark(network: Network) -> str:
    """A last line for a title, with its line break, that counts unrated lines and left-out buses, if any."""
    remarks = unknown_counts(unrated=len(network.unknowns.unrated), left_out=len(network.unknowns.left_out))
    return "\n" + ", ".join(remarks) if remarks else ""


def unknown_counts(*, unrated: int, left_out: int) -> list[str]:
    counts = {
        f"{counted(unrated, 'line')} UNRATED": unrated,
        f"{counted(left_out, 'bus')} LEFT OUT": left_out,
    }
    return [text for text, count in counts.items() if count]


def run_title(run: Run) -> str:
    facts = run.facts
    remarks = ["live"] * (facts.mode == "live") + ["interrupted"] * (not facts.complete)
    controller = controller_title(facts.controller, run.network)
    title = ", ".join([f"{shortened(run.network.name)}: {controller}", *remarks])
    return f"{title}, LOST SYNCHRONISM" if facts.lost_synchronism else title
