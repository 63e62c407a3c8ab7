"""The figures of a site on AC physics."""
