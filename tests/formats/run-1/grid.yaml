format: 1
name: every key
frequency_hz: 60.0
frequency_band_hz: inf
buses:
  - {id: '01', load_kw: 1.0, supplier: {p_kw: 10.0, min_kw: 0.0, max_kw: 25.0, droop_kw_per_hz: 20.0, inertia_kw_s_per_hz: 1.0, ramp_kw_per_s: 50.0}}
  - {id: Küche 2, load_kw: 20.0}
  - {id: 'NO', supplier: {p_kw: 11.0, min_kw: -15.0, max_kw: 15.0, droop_kw_per_hz: 20.0}}
lines:
  - {from: '01', to: Küche 2, capacity_kw: 28.0, coupling_kw: 400.0}
  - {from: Küche 2, to: 'NO', capacity_kw: 12.0, coupling_kw: 400.0}
  - {from: 'NO', to: '01', capacity_kw: 12.0, coupling_kw: 400.0, closed: false}
control: {law: exact, k_phi: 100.0, k_p: 10.0, k_p_gamma: 5.0, interval_s: 0.05, limit: 0.6, central_delay_s: 1.0}
relay: {pickup: 1.2, trip_s: 2.0}
scenario:
  duration_s: 3.0
  events:
    - {at_s: 0.5, bus: 'NO', min_kw: -5.0, max_kw: 14.0, ramp_s: 0.2}
    - {at_s: 0.6, bus: '01', load_kw: 0.0, online: true}
    - {at_s: 0.7, line: ['01', 'NO'], closed: false}
  profiles:
    - {bus: Küche 2, times_s: [0.0, 1.0], values_kw: [20.0, 22.0], between: linear}
  network: {delay_ms: 2.0, jitter_ms: 1.0, loss: 0.1, duplication: 0.1, reordering: 0.1, meter_noise_kw: 0.001}
