"""SHIM"""

from evengrid.views.text.fallback import FallbackReport as FallbackReport  # SHIM
