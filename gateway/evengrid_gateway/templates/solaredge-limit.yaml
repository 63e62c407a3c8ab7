title: SolarEdge inverter
sources:
  - https://github.com/nmakel/solaredge_modbus/blob/HEAD/src/solaredge_modbus/__init__.py
  - https://github.com/bolagnaise/PowerSync/blob/HEAD/custom_components/power_sync/inverters/solaredge.py
note: >-
  This template has not run on hardware.
  It only limits, so read the inverter through a sunspec entry.
limit_kw: {address: 0xF001, type: uint16, unit: percent}
