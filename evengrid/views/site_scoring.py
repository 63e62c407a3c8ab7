"""SHIM"""

from evengrid.views.scoring import SiteScore as SiteScore  # SHIM
from evengrid.views.scoring import score_site_run as score_site_run  # SHIM
