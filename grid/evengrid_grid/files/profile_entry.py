"""The entry by which a grid file names a profile's table, and says what the table leaves open."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import yaml
from pydantic import AfterValidator, BeforeValidator, Field

from evengrid_grid.fields import Number, Part, Positive, Quantity
from evengrid_grid.files.profile_units import checked_unit
from evengrid_grid.schema.clock_time import zone_named


def _as_list(given: object) -> object:
    return given if isinstance(given, list | tuple) else [given]


Texts = Annotated[
    tuple[str, ...], Field(min_length=1), BeforeValidator(_as_list, json_schema_input_type=str | list[str])
]


class ProfileFile(Part):
    file: str
    """A CSV file or a workbook. Its path counts from the grid's file."""
    sheet: str | None = None
    """The sheet to read, if the workbook has several."""
    quantity: Quantity | None = None
    """What the columns that name no quantity drive. By default a bus's load_kw, or a device's main one."""
    between: Literal["hold", "linear"] = "hold"
    speed_up: Positive = 1.0
    """Divides the times. By default it is the scenario's."""
    step_s: Positive | None = None
    """How long a step lasts, in a table that counts steps or has no time column."""
    columns: dict[str, Texts] | None = None
    """The heading of the column that drives each bus or device, or a list of those that add up to it."""
    where: dict[str, Texts] | None = None
    """Only the rows that have this value, or one of these, in the column of that heading."""
    multiplier: str | None = None
    """The column that multiplies every load which has no profile of its own."""
    unit: Annotated[str, AfterValidator(checked_unit)] | None = None
    """The unit of the values, from W to MW or from Wh to MWh. By default the one that the file states."""
    counter: bool | None = None
    """Whether energy is a meter's rising count, as opposed to that of each interval."""
    scale: Number = 1.0
    """Multiplies the values."""
    time: Texts | None = None
    """The heading of the column that tells the time, or a list of those that do."""
    time_format: str | None = None
    """The form of the times in strptime's codes, such as %d%m%y %H%M, or excel for a spreadsheet's days."""
    stamps: Literal["start", "end"] | None = None
    """Whether a row's time is the start or the end of its interval."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """Needed only where 01/02/2024 could be either."""
    time_zone: Annotated[str, AfterValidator(lambda name: str(zone_named(name)))] | None = None
    """A zone such as Europe/Berlin. Times without an offset are read in it, and results shown in it."""
    skip_rows: Annotated[int, Field(ge=0, le=10**6)] = 0
    """How many lines at the top of the file to pass over."""
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    """The file's code page, such as cp1251."""

    @property
    def zone(self) -> ZoneInfo | None:
        return zone_named(self.time_zone) if self.time_zone else None

    def amended(self, **keys: object) -> str:
        """The words that end a message with this entry and these keys, ready to paste."""
        stated = self.model_dump(mode="json", exclude_defaults=True) | keys
        text = yaml.safe_dump(
            _unlisted(stated), default_flow_style=True, sort_keys=False, allow_unicode=True, width=2**30
        )
        return f"write the entry as {text.strip()}"


def _unlisted(value: object) -> object:
    """The value with each list of one replaced by its item, as people write it."""
    if isinstance(value, dict):
        return {key: _unlisted(each) for key, each in value.items()}
    return value[0] if isinstance(value, list) and len(value) == 1 else value
