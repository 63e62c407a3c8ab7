# A made-up depot on a winter night. A third of the vans charge on one phase, and some leave again in the evening.
format: 2
name: depot
voltage_kv: 0.4
buses:
  - {id: main, load_kw: 30}
  - {id: east}
  - {id: west}
lines:
  - {from: main, to: east, cable: NYY-J 5x35, length_m: 30, fuse_a: 100, r0_ohm: 0.0629, x0_ohm: 0.0096}
  - {from: main, to: west, cable: NYY-J 5x35, length_m: 30, fuse_a: 100, r0_ohm: 0.0629, x0_ohm: 0.0096}
devices:
  - {id: mains, bus: main, kind: grid, max_import_kw: 125}
  - {id: bay-1, bus: east, kind: charger, max_a: 16, phases: [L1, L2, L3]}
  - {id: bay-2, bus: west, kind: charger, max_a: 16, phases: [L1, L2, L3]}
  - {id: bay-3, bus: east, kind: charger, max_a: 16, phases: [L2, L3, L1]}
  - {id: bay-4, bus: west, kind: charger, max_a: 16, phases: [L2, L3, L1]}
  - {id: bay-5, bus: east, kind: charger, max_a: 16, phases: [L3, L1, L2]}
  - {id: bay-6, bus: west, kind: charger, max_a: 16, phases: [L3, L1, L2]}
  - {id: bay-7, bus: east, kind: charger, max_a: 16, phases: [L1, L2, L3]}
  - {id: bay-8, bus: west, kind: charger, max_a: 16, phases: [L1, L2, L3]}
  - {id: bay-9, bus: east, kind: charger, max_a: 16, phases: [L2, L3, L1]}
  - {id: bay-10, bus: west, kind: charger, max_a: 16, phases: [L2, L3, L1]}
  - {id: bay-11, bus: east, kind: charger, max_a: 16, phases: [L3, L1, L2]}
  - {id: bay-12, bus: west, kind: charger, max_a: 16, phases: [L3, L1, L2]}
  - {id: bay-13, bus: east, kind: charger, max_a: 16, phases: [L1, L2, L3]}
  - {id: bay-14, bus: west, kind: charger, max_a: 16, phases: [L1, L2, L3]}
  - {id: bay-15, bus: east, kind: charger, max_a: 16, phases: [L2, L3, L1]}
  - {id: bay-16, bus: west, kind: charger, max_a: 16, phases: [L2, L3, L1]}
  - {id: bay-17, bus: east, kind: charger, max_a: 16, phases: [L3, L1, L2]}
  - {id: bay-18, bus: west, kind: charger, max_a: 16, phases: [L3, L1, L2]}
  - {id: bay-19, bus: east, kind: charger, max_a: 16, phases: [L1, L2, L3]}
  - {id: bay-20, bus: west, kind: charger, max_a: 16, phases: [L1, L2, L3]}
  - {id: bay-21, bus: east, kind: charger, max_a: 16, phases: [L2, L3, L1]}
  - {id: bay-22, bus: west, kind: charger, max_a: 16, phases: [L2, L3, L1]}
  - {id: bay-23, bus: east, kind: charger, max_a: 16, phases: [L3, L1, L2]}
  - {id: bay-24, bus: west, kind: charger, max_a: 16, phases: [L3, L1, L2]}
scenario:
  speed_up: 240  # the night takes three and a half minutes
  sessions:
    - {file: depot-sessions.csv}
