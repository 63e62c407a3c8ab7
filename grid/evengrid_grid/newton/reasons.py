"""SHIM"""

from evengrid_grid.newton.multipliers import MOST_SHADOW_PRICES as MOST_SHADOW_PRICES  # SHIM
from evengrid_grid.newton.multipliers import Binding as Binding  # SHIM
from evengrid_grid.newton.multipliers import Limit as Limit  # SHIM
from evengrid_grid.newton.multipliers import LimitMultiplier as LimitMultiplier  # SHIM
from evengrid_grid.newton.multipliers import ShadowPrice as ShadowPrice  # SHIM
from evengrid_grid.newton.multipliers import Yield as Yield  # SHIM
from evengrid_grid.newton.multipliers import largest_multiplier as largest_multiplier  # SHIM
from evengrid_grid.newton.multipliers import limits_behind as limits_behind  # SHIM

Cause = ShadowPrice  # SHIM
MOST_CAUSES = MOST_SHADOW_PRICES  # SHIM
Pressure = LimitMultiplier  # SHIM
hardest = largest_multiplier  # SHIM
