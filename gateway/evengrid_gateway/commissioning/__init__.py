"""Commissioning: a step test of each device, and the wiring faults that its results show.

`bench` polls the meters and devices. `step_test` moves one device by as much as `headroom` allows, collects
the readings in `steps`, and has `restoring` put it back. `feeder` says what the meters should show under a
given wiring, `diagnosis` finds the wiring that fits what they did show, and `findings` words the result.
"""
