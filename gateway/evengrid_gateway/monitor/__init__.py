"""The monitor replaces the plant beside real devices: it publishes the gateways' reports as one state."""
