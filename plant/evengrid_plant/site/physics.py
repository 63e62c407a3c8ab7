"""LEGACY: this module goes away; use `Physics`, and ask `network.has_voltages`."""

from evengrid_plant.physics import Physics
from evengrid_plant.site.equipment import SiteEquipment


class _HasVoltages(type):
    def __instancecheck__(cls, physics: object) -> bool:
        return isinstance(physics, Physics) and physics.equipment.network.has_voltages


class SitePhysics(Physics, metaclass=_HasVoltages):
    equipment: SiteEquipment
