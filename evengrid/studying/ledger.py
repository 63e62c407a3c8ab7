"""SHIM"""

from evengrid.studying.totals import StudySeries as StudySeries  # SHIM
