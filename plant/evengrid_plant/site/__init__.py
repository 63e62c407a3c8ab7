"""LEGACY: this package goes away."""
