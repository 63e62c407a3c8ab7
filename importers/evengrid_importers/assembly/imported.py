"""The model's own checks on an imported grid, with each fault at a place that the user knows."""

from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.schema.building import Model, build_part


def checked(model: type[Model], data: dict[str, Any]) -> Model:
    try:
        return build_part(model, data)
    except GridError as error:
        # The user has never seen the positions in our own lists.
        match error.path:
            case ("buses", int(i), *keys):
                place = f"bus {data['buses'][i]['id']}"
            case ("voltage_kv" | "voltage_band_pu" as key, *_):  # the commonest among the buses
                place = f"bus {next(bus['id'] for bus in data['buses'] if key not in bus)}"
                keys = [key]
            case ("lines", int(k), *keys):
                line = data["lines"][k]
                place = line.get("label") or f"line {line['from']}-{line['to']}"
            case ("devices", int(i), *keys):
                place = data["devices"][i].get("label") or data["devices"][i]["id"]
            case _:
                raise
        raise GridError(f"{error.cause}; check the units in the file", (place, *keys)) from None
