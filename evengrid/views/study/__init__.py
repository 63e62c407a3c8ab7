"""A study for people: as text, as CSV, and as one page with figures."""
