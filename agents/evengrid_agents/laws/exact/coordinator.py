"""The root's part in a solve of the exact law: it chooses each trial, and ends the solve."""

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_broker.protocol.messages import Dispatch, Order, Report
from evengrid_grid.minimax.level_search import LevelSearch, Trial
from evengrid_grid.minimax.subtree import Balance, CutMark


class ExactCoordinator:
    def __init__(self, config: AgentConfig, solve: str, start: Trial) -> None:
        self.optimum: Trial | None = None
        """The optimal level and frequency offset, before any line is pinned."""
        self.summary = ""
        self._config = config
        self._solve = solve
        self._search = LevelSearch(band_hz=config.band_hz, limit=config.limit, start=start)
        self._decided: Dispatch | None = None

    def order(self, sweep: int) -> Order:
        """The order that sweeps the present trial."""
        search = self._search
        return Order(solve=self._solve, sweep=sweep, level=search.level, offset_hz=search.offset_hz)

    def next_step(self, report: Report) -> Order | Dispatch:
        """The next order, or the dispatch. With ramp limits, one more sweep finds the slowest move."""
        if self._decided:
            return replace(self._decided, ramp_s=report.ramp_s or 0.0)
        instruction = self._judge(report)
        if isinstance(instruction, Order) or report.ramp_s is None:
            return instruction
        self._decided = instruction
        return replace(self.order(report.sweep + 1), export_kw=0.0)

    def _judge(self, report: Report) -> Order | Dispatch:
        assert report.reach and report.balance
        search = self._search
        balance = report.balance
        if not balance.holds_frequency:
            return Dispatch(solve=self._solve, export_kw=0.0)
        if report.sweep == 0:
            search.begin(balance, has_external=report.leeway is not None, keep_total=report.cut_off)
        trial = search.trial
        bottlenecked = search.has_bottleneck
        verdict = search.judge(report.reach, report.preference)
        if verdict == "again":
            return self.order(report.sweep + 1)
        self.optimum = self.optimum or trial
        mark: CutMark = "cut" if bottlenecked else ""
        if verdict == "pin":
            return replace(self.order(report.sweep + 1), mark=mark, island=balance)
        self.summary = self._summarise(self.optimum, report, balance)
        return Dispatch(solve=self._solve, export_kw=0.0, mark=mark)

    def _summarise(self, optimum: Trial, last: Report, balance: Balance) -> str:
        found = f"{optimum.level:.4f}"
        if optimum.level == self._config.limit:
            found = f"at most the limit of {optimum.level:g}"
        sweeps = f"{last.sweep + 1} sweeps" if last.sweep else "one sweep"
        text = f"solved in {sweeps}: worst loading {found}"
        if self._config.site:
            text += " by active power alone"
        if last.cut_off:
            return f"{text} in this part, with the flows to the rest left as they are"
        text += f", frequency offset {optimum.offset_hz:+.4f} Hz"
        shortfall_kw = balance.shortfall_kw(self._config.band_hz)
        if shortfall_kw:
            text += f"; the band cannot be kept: {abs(shortfall_kw):.4g} kW "
            text += "short" if shortfall_kw > 0 else "too much"
        return text
