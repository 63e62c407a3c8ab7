title: Huawei SUN2000 without a battery
sources:
  - https://github.com/wlcrs/huawei-solar-lib/blob/HEAD/src/huawei_solar/registers.py
  - https://github.com/olivergregorius/sun2000_modbus/blob/HEAD/sun2000_modbus/registers.py
  - https://github.com/evcc-io/evcc/blob/HEAD/templates/definition/meter/huawei-sun2000-inverter.yaml
note: >-
  This template has not run on hardware.
  Its sources do not say whether the limit is kept in flash.
connect_wait_s: 2
timeout_s: 5
write_every_s: 5
join_reads: true
p_kw: {address: 32080, type: int32, unit: W}
q_kvar: {address: 32082, type: int32, scale: 0.001}
limit_kw: {address: 40126, type: uint32, unit: W}
