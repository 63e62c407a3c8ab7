"""Format 2: a real site on AC physics. Values are balanced three-phase."""
