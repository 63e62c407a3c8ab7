"""What one bus can tell of a solved iterate: which of its own limits bind, and how they pull on prices."""

from collections.abc import Sequence

from evengrid_grid.newton.line_block import LineResult
from evengrid_grid.newton.reasons import WORTH_TELLING, Binding, Cause, Limit, Pressure, hardest, with_causes
from evengrid_grid.newton.root_block import RootBlock
from evengrid_grid.newton.rows import PRICE_P, PRICE_Q
from evengrid_grid.numeric import Span

ROUNDING = 1e-6


class BusAccount:
    def __init__(self, result: LineResult, *, bus: str, line: str, band_pu: Span, limit: float) -> None:
        """A `limit` of 0 is minimax."""
        self.bindings: list[Binding] = []
        self.pressure: Pressure | None = None
        """The hardest of its own limits."""
        self._result = result
        self._line = Limit("line", line)
        voltage_pu = result.voltage_pu
        if result.line_binds:
            bound = min(limit, 1.0) or 1.0
            is_broken = result.loading > bound + ROUNDING
            self._add(Binding(self._line, result.loading, bound, is_broken), result.line_force)
        if result.highest_binds:
            is_broken = voltage_pu > band_pu.high + ROUNDING
            self._add(
                Binding(Limit("highest", bus), voltage_pu, band_pu.high, is_broken), result.highest_force
            )
        if result.lowest_binds:
            is_broken = voltage_pu < band_pu.low - ROUNDING
            self._add(Binding(Limit("lowest", bus), voltage_pu, band_pu.low, is_broken), result.lowest_force)

    def _add(self, binding: Binding, force: float) -> None:
        self.bindings.append(binding)
        self.pressure = hardest([self.pressure, Pressure(binding.limit, force)])

    def causes(self, above: Sequence[Cause], pressure: Pressure | None) -> Sequence[Cause]:
        """At this bus, from those at its parent and the hardest pressure in its whole subtree."""
        result = self._result
        added = []
        if result.line_binds:
            added.append(Cause(self._line, result.line_per_kw, result.line_per_kvar))
        if pressure:
            added.append(Cause(pressure.limit, result.voltage_per_kw, result.voltage_per_kvar))
        return with_causes(above, added) if added else above


class RootAccount:
    def __init__(self, root: RootBlock) -> None:
        self.bindings: list[Binding] = []
        self.pressure = None
        self._causes: list[Cause] = []
        exchange = root.exchange
        import_kw = root.import_kw
        if not exchange.mains:
            limit = Limit("island", "")
            if abs(import_kw) > WORTH_TELLING:
                self.bindings.append(Binding(limit, import_kw, 0.0, is_broken=True))
        elif root.importing.binds or root.exporting.binds:
            is_import = root.importing.force > root.exporting.force
            limit = Limit("import" if is_import else "export", exchange.mains)
            beyond_kw = max(import_kw - exchange.max_kw, exchange.min_kw - import_kw)
            bound_kw = exchange.max_kw if is_import else exchange.min_kw
            self.bindings.append(Binding(limit, import_kw, bound_kw, beyond_kw > WORTH_TELLING))
        else:
            return
        self._causes.append(Cause(limit, root.values[PRICE_P], root.values[PRICE_Q]))

    def causes(self, above: Sequence[Cause] = (), pressure: Pressure | None = None) -> Sequence[Cause]:
        """Nothing is above the root, and nothing moves its voltage."""
        return self._causes
