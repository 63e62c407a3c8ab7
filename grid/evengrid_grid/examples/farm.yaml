# A made-up farm at the end of a long service cable: too much sun at noon, too much charging at dusk.
format: 2
name: farm
voltage_kv: 0.4
voltage_band_pu: [0.9, 1.1]
buses:
  - {id: street}
  - {id: board, label: Main board}
  - {id: house, load_kw: 4, load_kvar: 1.3}
  - {id: dairy, load_kw: 9, load_kvar: 5}
  - {id: barn}
  - {id: shed, label: "Machine shed (old)"}
  - {id: yard}
lines:
  - {from: street, to: board, max_a: 100, r_ohm: 0.089, x_ohm: 0.016}
  - {from: board, to: house, max_a: 50, r_ohm: 0.055, x_ohm: 0.003}
  - {from: board, to: dairy, max_a: 63, r_ohm: 0.046, x_ohm: 0.004}
  - {from: board, to: barn, max_a: 160, r_ohm: 0.023, x_ohm: 0.005}
  - {from: barn, to: shed, max_a: 63, r_ohm: 0.138, x_ohm: 0.011}
  - {from: board, to: yard, max_a: 100, r_ohm: 0.021, x_ohm: 0.003}
devices:
  - {id: mains, bus: street, kind: grid, voltage_pu: 1.03}
  - {id: barn-roof, bus: barn, kind: pv, available_kw: 70, rated_kva: 75, max_kvar: 33}
  - {id: shed-roof, bus: shed, kind: pv, available_kw: 36, rated_kva: 40, max_kvar: 17}
  - {id: battery, bus: barn, kind: battery, min_kw: -15, max_kw: 15, rated_kva: 15, capacity_kwh: 40, soc: 0.5}
  - {id: chargers, bus: yard, kind: load, demand_kw: 0, floor_kw: 8.4}
control: {law: newton, limit: 1.0}
scenario:
  speed_up: 360  # the day takes four minutes, from midnight; --no-scenario holds the noon above
  profiles:
    - {file: farm-day.csv}
