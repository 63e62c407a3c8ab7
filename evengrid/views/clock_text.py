"""What a reader must know of a clock that runs faster than the controllers."""

from collections.abc import Iterator

from evengrid.runs.clock import Clock


def pace_note(clock: Clock) -> Iterator[str]:
    if clock.pace != 1:
        yield (
            f"Each second of the run is {clock.span(1.0)} on the clock, which counts times and energy. "
            f"The controllers are not sped up, so they look {clock.pace:g} times slower than they are."
        )
