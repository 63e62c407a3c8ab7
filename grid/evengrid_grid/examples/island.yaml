# A made-up island village with no mains. A battery and a diesel set hold it, and share by their droops.
format: 2
name: island
voltage_kv: 0.4
buses:
  - {id: powerhouse, label: Power house}
  - {id: harbour, load_kw: 14, load_kvar: 5}
  - {id: village, load_kw: 24, load_kvar: 7}
  - {id: school, load_kw: 6, load_kvar: 1.5}
  - {id: hill, label: Solar field}
lines:
  - {from: powerhouse, to: harbour, cable: NYY-J 4x35, length_m: 120, fuse_a: 80}
  - {from: harbour, to: village, cable: NAYY 4x50, length_m: 180, fuse_a: 100}
  - {from: village, to: school, mm2: 16, metal: copper, length_m: 90, max_a: 50}
  - {from: village, to: hill, cable: NAYY 4x50, length_m: 220, fuse_a: 80}
devices:
  - {id: diesel, bus: powerhouse, kind: generator, min_kw: 0, max_kw: 64, rated_kva: 80, schedule_kw: 24,
     forming: true, droop_kw_per_hz: 32, inertia_kw_s_per_hz: 6, voltage_pu: 1.02, ramp_kw_per_s: 20}
  - {id: battery, bus: hill, kind: battery, min_kw: -50, max_kw: 50, rated_kva: 60, capacity_kwh: 80, soc: 0.7,
     forming: true, droop_kw_per_hz: 25}
  - {id: field, bus: hill, kind: pv, available_kw: 30, rated_kva: 44, max_kvar: 19, response_s: 1}
  - {id: ice-plant, bus: harbour, kind: load, demand_kw: 10, floor_kw: 3, rated_kw: 30, power_factor: 0.9}
scenario:
  duration_s: 50
  events:
    - {at_s: 8, device: ice-plant, demand_kw: 28}
    - {at_s: 18, device: field, available_kw: 8, ramp_s: 3}
    - {at_s: 30, device: field, available_kw: 38, ramp_s: 3}
    - {at_s: 40, device: diesel, online: false}
