format: 2
name: yard
voltage_kv: 0.4
voltage_band_pu: [0.92, 1.08]
buses:
  - {id: street, voltage_kv: 20.0}
  - {id: '01', label: 'Main board, east'}
  - {id: Küche 2, load_kw: 6.0, load_kvar: 2.0}
  - {id: 'NO'}
lines:
  - {from: street, to: '01', rated_kva: 100.0, vk_percent: 4.0, vkr_percent: 1.5, ratio: 1.0}
  - {from: '01', to: Küche 2, max_a: 35.0, r_ohm: 0.05, x_ohm: 0.01}
  - {from: '01', to: 'NO', max_a: 50.0, length_m: 80.0, mm2: 16.0, metal: copper}
devices:
  - {id: mains, bus: street, kind: grid, voltage_pu: 1.01, max_import_kw: 80.0}
  - {id: roof, bus: 'NO', kind: pv, fallback_kw: 20.0, rated_kva: 50.0, max_kvar: 10.0, available_kw: 45.0}
  - {id: store, bus: 'NO', kind: battery, rated_kva: 6.0, min_kw: -5.0, max_kw: 5.0, capacity_kwh: 10.0, soc: 0.4}
  - {id: diesel, bus: '01', kind: generator, rated_kva: 12.0, max_kw: 10.0}
  - {id: charger, bus: Küche 2, kind: load, demand_kw: 11.0, floor_kw: 4.2}
scenario:
  duration_s: 0.3
  events:
    - {at_s: 0.1, bus: Küche 2, load_kw: 9.0}
    - {at_s: 0.2, device: roof, available_kw: 30.0}
