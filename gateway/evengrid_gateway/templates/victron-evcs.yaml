title: Victron EV Charging Station
sources:
  - https://github.com/victronenergy/dbus-modbus-client/blob/HEAD/ev_charger.py
  - https://github.com/evcc-io/evcc/blob/HEAD/charger/victron.go
note: >-
  This template has not run on hardware.
  It puts the station into manual mode.
write_function: 6
p_kw: {address: 5014, type: uint16, unit: W}
modes: {address: 5009, value: 0}
limit_kw: {address: 5016, type: uint16, unit: A, least: 6}
