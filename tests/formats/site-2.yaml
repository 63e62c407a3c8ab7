format: 2
name: yard
voltage_kv: 0.4
voltage_band_pu: [0.92, 1.08]
buses:
  - {id: street, voltage_kv: 20}
  - {id: "01", label: "Main board, east"}
  - {id: Küche 2, load_kw: 6, load_kvar: 2}
  - {id: "NO"}
lines:
  - {from: street, to: "01", rated_kva: 100, vk_percent: 4, vkr_percent: 1.5, ratio: 1.0}
  - {from: "01", to: Küche 2, max_a: 35, r_ohm: 0.05, x_ohm: 0.01}
  - {from: "01", to: "NO", max_a: 50, length_m: 80, mm2: 16, metal: cu}
devices:
  - {id: mains, bus: street, kind: grid, voltage_pu: 1.01, max_import_kw: 80}
  - {id: roof, bus: "NO", kind: pv, available_kw: 45, rated_kva: 50, max_kvar: 10, fallback_kw: 20}
  - {id: store, bus: "NO", kind: battery, min_kw: -5, max_kw: 5, rated_kva: 6, capacity_kwh: 10, soc: 0.4}
  - {id: diesel, bus: "01", kind: generator, min_kw: 0, max_kw: 10, rated_kva: 12}
  - {id: charger, bus: Küche 2, kind: load, demand_kw: 11, floor_kw: 4.2}
scenario:
  duration_s: 0.3
  events:
    - {at_s: 0.1, bus: Küche 2, load_kw: 9}
    - {at_s: 0.2, device: roof, available_kw: 30}
