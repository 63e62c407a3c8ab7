"""SHIM"""

from evengrid.views.text.point import print_site_tables as print_site_tables  # SHIM
