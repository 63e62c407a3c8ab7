"""What is done to the plant over time: events, ramps and profiles."""
