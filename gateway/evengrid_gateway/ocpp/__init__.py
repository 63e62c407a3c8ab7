"""OCPP 1.6J: the central system to which chargers dial in, and the adapter that limits their current."""
