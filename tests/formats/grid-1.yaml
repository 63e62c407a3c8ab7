format: 1
name: every key
frequency_hz: 60
frequency_band_hz: .inf
buses:
  - {id: 01, load_kw: 1, supplier: {p_kw: 10, min_kw: 0, max_kw: 25, droop_kw_per_hz: 20, inertia_kw_s_per_hz: 1, ramp_kw_per_s: 50}}
  - {id: Küche 2, load_kw: 20}
  - {id: NO, supplier: {p_kw: 11, min_kw: -15, max_kw: 15, droop_kw_per_hz: 20}}
lines:
  - {from: 01, to: Küche 2, capacity_kw: 28, coupling_kw: 400}
  - {from: Küche 2, to: NO, capacity_kw: 12, coupling_kw: 400}
  - {from: NO, to: 01, capacity_kw: 12, coupling_kw: 400, closed: false}
control: {law: exact, k_phi: 100, k_p: 10, k_p_gamma: 5, interval_s: 0.05, limit: 0.6, central_delay_s: 1}
relay: {pickup: 1.2, trip_s: 2}
scenario:
  duration_s: 3
  events:
    - {at_s: 0.5, bus: NO, min_kw: -5, max_kw: 14, ramp_s: 0.2}
    - {at_s: 0.6, bus: 01, load_kw: 0, online: true}
    - {at_s: 0.7, line: [01, NO], closed: false}
  profiles:
    - {bus: Küche 2, quantity: load_kw, times_s: [0, 1], values_kw: [20, 22], between: linear}
  network: {delay_ms: 2, jitter_ms: 1, loss: 0.1, duplication: 0.1, reordering: 0.1, meter_noise_kw: 0.001}
