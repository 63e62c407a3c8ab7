"""Agents whose cable data is only roughly right, as on any real site."""

import random

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig


def with_wrong_impedances(configs: list[AgentConfig], error: float, *, seed: int) -> list[AgentConfig]:
    """Each resistance and reactance is off by up to `error` of it, the same at both ends of its line."""
    return [_misinformed(config, error, seed) for config in configs] if error else configs


def _misinformed(config: AgentConfig, error: float, seed: int) -> AgentConfig:
    if not config.site:
        return config
    lines = {}
    for neighbour, line in config.site.lines.items():
        rng = random.Random(f"impedances {seed} {line.name}")
        r_ohm = line.r_ohm * rng.uniform(1 - error, 1 + error)
        lines[neighbour] = replace(line, r_ohm=r_ohm, x_ohm=line.x_ohm * rng.uniform(1 - error, 1 + error))
    return replace(config, site=replace(config.site, lines=lines))
