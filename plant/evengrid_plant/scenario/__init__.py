"""What is done to the plant: a scenario's events and profiles, and operators' commands."""
