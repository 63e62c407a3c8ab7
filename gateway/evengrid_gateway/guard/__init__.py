"""The guard against wrong wiring: checks of the readings, and the fallback while any fails."""
