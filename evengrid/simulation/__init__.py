"""The production agent cores and plant, run in virtual time."""
