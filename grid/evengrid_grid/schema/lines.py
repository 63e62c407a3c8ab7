"""A site's lines and transformers, in the words of a drawing or a nameplate."""

from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from evengrid_grid.fields import Id, Label, NonNegative, Number, Positive
from evengrid_grid.notes import listed
from evengrid_grid.schema import cables
from evengrid_grid.schema.parts import Connection, Kilovolts
from evengrid_grid.schema.tap_changer import TapChanger
from evengrid_grid.schema.vector_group import vector_group_of

METAL_NAMES = {"cu": "copper", "al": "aluminium", "alu": "aluminium", "aluminum": "aluminium"}
_OF_TRANSFORMERS = (
    "rated_kva", "vk_percent", "vkr_percent", "ratio", "hv_kv", "lv_kv", "pfe_kw", "i0_percent",
    "tap_changer", "vector_group",
)  # fmt: skip
_OF_CABLES = (
    "max_a", "fuse_a", "r_ohm", "x_ohm", "c_nf", "g_us", "length_m", "mm2", "metal", "cable", "conductor_c",
)  # fmt: skip
_WAYS = "r_ohm and x_ohm, or length_m with mm2 and metal, or length_m with a cable name"


def _full_metal_name(given: object) -> object:
    return METAL_NAMES.get(given.lower(), given.lower()) if isinstance(given, str) else given


def _known_cable(name: str) -> str:
    cables.by_name(name)
    return name


def _known_vector_group(text: str) -> str:
    return str(vector_group_of(text))


def _off_nominal(ratio: float) -> float:
    if not 0.5 <= ratio <= 2:
        raise ValueError(
            f"must be near 1, not {ratio:g}: it is the tap alone, such as 1.025; the buses give the rest"
        )
    return ratio


class SiteLine(Connection):
    """A cable or an overhead line; with `rated_kva`, a transformer. Amperes and ohms are per phase."""

    label: Label = ""
    """Any text, for people."""
    closed: bool = True
    """False declares a normally open tie."""
    breaker_at: Id | None = None
    """The one end that opens. The open line then stays charged from the other."""
    parallel: Annotated[int, Field(ge=1, le=1000)] = 1
    """How many identical ones lie side by side. All other keys describe one of them."""
    unrated: bool = False
    """Its rating only stands in for one that is not known, and so its loading means nothing."""

    max_a: Positive | None = None
    """The current that it may carry."""
    fuse_a: Positive | None = None
    """The rating of its fuse. The lower of this and the cable's own rating counts."""
    r_ohm: NonNegative | None = None
    """The resistance of the whole length."""
    x_ohm: Number | None = None
    """The reactance of the whole length."""
    c_nf: NonNegative | None = None
    """The capacitance of the whole length."""
    g_us: NonNegative | None = None
    """The leakage of the whole length, in microsiemens."""
    length_m: Positive | None = None
    mm2: Positive | None = None
    """The cross-section of one conductor."""
    metal: Annotated[cables.Metal, BeforeValidator(_full_metal_name)] | None = None
    """Copper or aluminium."""
    cable: Annotated[str, Field(max_length=100), AfterValidator(_known_cable)] | None = None
    """A standard name, such as NAYY 4x150 or NYY-J 5x16."""
    conductor_c: Annotated[float, Field(ge=-50, le=250)] | None = None
    """The conductor's temperature, for mm2 or a cable name: 20 if left out, and 70 in fully loaded PVC."""

    r0_ohm: NonNegative | None = None
    """The zero-sequence resistance: a phase's plus three times the neutral's. By default a cable's neutral
    is like its phases, and a transformer's value, at its low side, follows from its vector group."""
    x0_ohm: Number | None = None
    """The zero-sequence reactance, as for r0_ohm."""
    neutral_max_a: Positive | None = None
    """The current that the neutral may carry. By default the cable's own rating, or the low side's."""
    max_unbalance_kva: Positive | None = None
    """The most by which the power of two phases may differ, such as 4.6 at a German house connection."""

    rated_kva: Positive | None = None
    """The rating of a transformer. Giving it makes this line a transformer."""
    vk_percent: Annotated[Positive, Field(le=100)] | None = None
    """The short-circuit voltage."""
    vkr_percent: NonNegative | None = None
    """The resistive part of the short-circuit voltage: the load losses as a percentage of the rating."""
    ratio: Annotated[Positive, AfterValidator(_off_nominal)] | None = None
    """The fixed tap on the high side: 1.025 lowers the low side by 2.5%. 1 if left out."""
    tap_changer: TapChanger | None = None
    """An automatic tap changer, whose steps come on top of `ratio`."""
    hv_kv: Kilovolts | None = None
    """The high side's rated voltage, if it is not its bus's."""
    lv_kv: Kilovolts | None = None
    """The low side's rated voltage, if it is not its bus's."""
    pfe_kw: NonNegative | None = None
    """The no-load losses."""
    i0_percent: NonNegative | None = None
    """The no-load current."""
    vector_group: Annotated[str, Field(max_length=20), AfterValidator(_known_vector_group)] | None = None
    """How its windings are joined, from its nameplate. Dyn5 if left out. Only an unbalanced site needs it."""

    sunspec: dict[str, JsonValue] | str | None = None
    """The Modbus address of its real meter, as `evengrid probe` prints it."""
    modbus: dict[str, JsonValue] | None = None
    """The registers of a real meter that is not SunSpec."""
    mqtt: dict[str, JsonValue] | None = None
    """The topics of a real meter that speaks MQTT."""

    @property
    def is_transformer(self) -> bool:
        return self.rated_kva is not None

    @property
    def rated_a(self) -> float | None:
        """The current that one cable and its fuse allow. None for a transformer, whose ends differ."""
        return min(filter(None, (self.cable_a, self.fuse_a)), default=None)

    @property
    def cable_a(self) -> float | None:
        """The rating of one cable itself, whatever its fuse, if that is known."""
        return self.max_a or (cables.by_name(self.cable).max_a if self.cable else None)

    @model_validator(mode="after")
    def _is_described(self) -> Self:
        if self.breaker_at not in (None, self.from_bus, self.to_bus):
            raise ValueError(
                f"breaker_at must be {self.from_bus!r} or {self.to_bus!r}, not {self.breaker_at!r}"
            )
        if self.r0_ohm == 0 and self.x0_ohm == 0:
            raise ValueError("r0_ohm and x0_ohm cannot both be 0; leave them out for the usual values")
        if self._given(*_OF_TRANSFORMERS):
            self._check_nameplate()
            return self
        self._check_impedance()
        if self.rated_a is None:
            raise ValueError("the line has no rating; give max_a, the amperes that its cable or fuse allows")
        return self

    def _given(self, *keys: str) -> list[str]:
        values = self.__dict__
        return [key for key in keys if values[key] is not None]

    def _missing(self, *keys: str) -> str:
        return " and ".join(key for key in keys if not self._given(key))

    def _check_nameplate(self) -> None:
        if of_cables := self._given(*_OF_CABLES):
            raise ValueError(
                f"{self._given(*_OF_TRANSFORMERS)[0]} is for a transformer, and {listed(of_cables)} for a "
                "cable; if there are both, put a bus between them"
            )
        if missing := self._missing("rated_kva", "vk_percent", "vkr_percent"):
            raise ValueError(f"the transformer has no {missing}; its nameplate or data sheet gives that")
        assert self.vk_percent is not None and self.vkr_percent is not None
        if self.vkr_percent > self.vk_percent:
            raise ValueError(
                f"vkr_percent ({self.vkr_percent:g}) is a part of vk_percent ({self.vk_percent:g}), "
                "and cannot be above it"
            )

    def _check_impedance(self) -> None:
        by_ohms = self._given("r_ohm", "x_ohm")
        by_section = self._given("mm2", "metal")
        ways = [keys[0] for keys in (by_ohms, by_section, self._given("cable")) if keys]
        if not ways:
            raise ValueError(f"the line has no impedance; give {_WAYS}")
        if len(ways) > 1:
            raise ValueError(f"{' and '.join(ways)} each give the line's impedance; keep one: {_WAYS}")
        needed = (
            ("r_ohm", "x_ohm") if by_ohms else ("length_m", "mm2", "metal") if by_section else ("length_m",)
        )
        if missing := self._missing(*needed):
            raise ValueError(f"the line's impedance needs {missing} too")
        if by_ohms and self.conductor_c is not None:
            raise ValueError("conductor_c goes with mm2 or a cable name; r_ohm is taken as it stands")
        if by_ohms and abs(complex(self.r_ohm or 0.0, self.x_ohm or 0.0)) < 1e-9:
            raise ValueError("the line has no impedance, since r_ohm and x_ohm are 0; make its two buses one")
