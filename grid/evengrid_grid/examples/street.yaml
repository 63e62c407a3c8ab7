# A made-up street at noon. Two of its three single-phase roofs are on L1 and a car is on L2, which overloads a neutral.
format: 2
name: street
voltage_kv: 0.4
buses:
  - {id: station}
  - {id: corner, load_kw: 3}
  - {id: no-2, load_l2_kw: 2, load_l2_kvar: 0.6}
  - {id: no-4, load_l1_kw: 0.5}
  - {id: no-6, load_l2_kw: 1}
  - {id: bakery, load_kw: 6}
lines:
  - {from: station, to: corner, max_a: 100, r_ohm: 0.064, x_ohm: 0.008, r0_ohm: 0.256, x0_ohm: 0.032}
  - {from: corner, to: no-2, max_a: 63, r_ohm: 0.052, x_ohm: 0.005, r0_ohm: 0.208, x0_ohm: 0.02}
  - {from: no-2, to: no-4, max_a: 63, r_ohm: 0.043, x_ohm: 0.004, r0_ohm: 0.172, x0_ohm: 0.016}
  - {from: no-4, to: no-6, max_a: 63, r_ohm: 0.043, x_ohm: 0.004, r0_ohm: 0.172, x0_ohm: 0.016}
  - {from: corner, to: bakery, max_a: 63, r_ohm: 0.035, x_ohm: 0.003, r0_ohm: 0.14, x0_ohm: 0.012}
devices:
  - {id: mains, bus: station, kind: grid, voltage_pu: 1.03}
  - {id: roof-2, bus: no-2, kind: pv, phases: [L3], available_kw: 5, rated_kva: 5.5, max_kvar: 2.4}
  - {id: roof-4, bus: no-4, kind: pv, phases: [L1], available_kw: 7, rated_kva: 7.5, max_kvar: 3.2}
  - {id: roof-6, bus: no-6, kind: pv, phases: [L1], available_kw: 7, rated_kva: 7.5, max_kvar: 3.2}
  - {id: bakery-roof, bus: bakery, kind: pv, available_kw: 24, rated_kva: 25, max_kvar: 11}
  - {id: car, bus: no-6, kind: load, phases: [L2], demand_kw: 7.4}
control: {law: newton, limit: 1}
scenario:
  duration_s: 40
  events:
    - {at_s: 10, bus: no-4, load_l1_kw: 3.5}  # an oven on L1 takes up what the roofs give
    - {at_s: 25, bus: no-4, load_l1_kw: 0.5}
