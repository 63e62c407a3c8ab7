"""Why the buses of a recorded run are dark. Its frames do not say, but its events do."""

from bisect import bisect_right

from evengrid.runs.run import Run


def dark_reasons_of(run: Run) -> list[list[str]]:
    """By frame: the faults that the plant told of when the buses that are dark in it went dark."""
    # "dark: ..." only names the buses.
    faults = [each for each in run.notices if each.kind == "fault" and not each.text.startswith("dark: ")]
    faults.sort(key=lambda each: each.t_s)
    times_s = [each.t_s for each in faults]
    told = 0
    texts_by_bus: dict[int, list[str]] = {}
    reasons: list[list[str]] = []
    energised: list[bool] = []
    for frame in run.frames:
        first = told
        told = bisect_right(times_s, frame.plant.t_s)
        if frame.plant.energised == energised:
            reasons.append(reasons[-1])
            continue
        energised = frame.plant.energised
        fresh = [each.text for each in faults[first:told]]
        texts_by_bus = {bus: texts_by_bus.get(bus, fresh) for bus, lit in enumerate(energised) if not lit}
        reasons.append(list(dict.fromkeys(text for texts in texts_by_bus.values() for text in texts)))
    return reasons
