"""The guard against wrong wiring: two checks of the readings, and the fallback while either fails."""
