"""A transformer's automatic tap changer: its keys, and the rule by which it steps."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evengrid_grid.fields import NonNegative, Part, PerUnit, Positive

Position = Annotated[int, Field(ge=-100, le=100)]
BAND_BEYOND_STEP_PU = 0.002
"""The default band is this much wider than a step, as that of pandapower's `DiscreteTapControl` is."""
LEAST_GAIN = 0.1
"""A step that overshoots the band must bring the voltage nearer its target by this share of the step."""


class TapChanger(Part):
    """An on-load tap changer that holds the voltage of the transformer's low side."""

    step_percent: Annotated[Positive, Field(le=20)]
    """The share of the winding's turns that each position adds."""
    min: Position
    """The lowest position, counted from the neutral one, which is 0."""
    max: Position
    position: Position = 0
    """Where it starts."""
    side: Literal["hv", "lv"] = "hv"
    """The winding that has the taps. A higher position on the high side lowers the low side's voltage."""
    target_pu: PerUnit = 1.0
    band_pu: Annotated[Positive, Field(le=0.5)] | None = None
    """The whole width of the band around the target in which it rests. By default, a step and 0.002."""
    delay_s: NonNegative = 30.0
    """How long the voltage is outside the band before each step, by the scenario's clock."""
    blocking: bool = True
    """Whether the newton law may block a step that would push a bus behind it out of its voltage band."""

    @model_validator(mode="after")
    def _has_its_position(self) -> Self:
        if not self.min <= self.position <= self.max:
            raise ValueError(
                f"position {self.position} is not from min ({self.min}) to max ({self.max}); "
                "they count from the neutral position, as in min: -9, max: 9"
            )
        if not 0.5 <= self.turns(self.min) <= self.turns(self.max) <= 1.5:
            raise ValueError("its steps add up to more than half of the winding; check step_percent")
        return self

    @property
    def half_band_pu(self) -> float:
        return (self.band_pu or self.step_percent / 100 + BAND_BEYOND_STEP_PU) / 2

    def turns(self, position: float) -> float:
        """The tapped winding's turns, as a share of those at the neutral position."""
        return 1 + position * self.step_percent / 100

    def ratio(self, position: float) -> float:
        """The factor on the transformer's ratio, by which the low side's voltage is divided."""
        return self.turns(position) if self.side == "hv" else 1 / self.turns(position)

    def position_with(self, ratio: float) -> float:
        """The position that would have this `ratio` if there were no steps, or else the nearest end."""
        turns = ratio if self.side == "hv" else 1 / ratio
        return min(max(100 * (turns - 1) / self.step_percent, self.min), self.max)

    def move(self, position: int, voltage_pu: float) -> int:
        """The step that this voltage calls for: -1, 0 or 1. A dark bus calls for none."""
        error_pu = voltage_pu - self.target_pu
        if not voltage_pu or abs(error_pu) <= self.half_band_pu:
            return 0
        move = 1 if (error_pu > 0) == (self.side == "hv") else -1
        if not self.min <= position + move <= self.max:
            return 0
        # With a band narrower than a step, it would otherwise hunt from one side of it to the other.
        after_pu = voltage_pu * self.ratio(position) / self.ratio(position + move)
        nearer_pu = abs(error_pu) - LEAST_GAIN * abs(after_pu - voltage_pu)
        return move if abs(after_pu - self.target_pu) < max(self.half_band_pu, nearer_pu) else 0
