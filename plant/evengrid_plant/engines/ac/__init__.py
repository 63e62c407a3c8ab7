"""A site's physics: a balanced AC power flow at every step, and one frequency for each island."""
