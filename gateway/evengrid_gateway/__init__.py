"""Real devices in the plant's place.

A `Driver` polls and writes one device or meter through its `sources`. The `core` turns what the stations
last read into each bus's meter message, and set-points into their orders. Only the `shell` has a socket or
a clock.
"""
