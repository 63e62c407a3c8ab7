"""A `Network` as a `Site`: format 2, on AC physics."""
