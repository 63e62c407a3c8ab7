"""Opening a site with years of quarter hours for 200 buses, beside `pandas.read_csv` of the same file."""

import json
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import ratios, spread
from evengrid_importers.sources import read_grid

BUSES = [f"h{i}" for i in range(200)]
TURNS = 3


class Cost(NamedTuple):
    cpu_s: float
    peak_mb: float


def write_site(folder: Path, years: int) -> None:
    site = {
        "format": 2,
        "voltage_kv": 0.4,
        "buses": [{"id": bus} for bus in ("a", *BUSES)],
        "lines": [{"from": "a", "to": bus, "r_ohm": 0.05, "x_ohm": 0.01, "max_a": 63} for bus in BUSES],
        "devices": [{"id": "mains", "bus": "a", "kind": "grid"}],
        "scenario": {"profiles": [{"file": "meters.csv"}]},
    }
    (folder / "site.json").write_text(json.dumps(site))
    texts = np.array([f"{hundredths / 100:.2f}" for hundredths in range(200)], dtype=object)
    generator = np.random.default_rng(1)
    with (folder / "meters.csv").open("w") as file:
        file.write(f"time,{','.join(BUSES)}\n")
        for moment in pd.date_range("2020-01-01", periods=years * 365 * 96, freq="15min"):
            file.write(f"{moment:%Y-%m-%d %H:%M},{','.join(generator.choice(texts, len(BUSES)))}\n")


def cost_of(path: Path) -> Cost:
    assert sys.platform == "linux"
    import resource

    began_s = time.process_time()
    kept = pd.read_csv(path) if path.suffix == ".csv" else read_grid(path)
    cost = Cost(time.process_time() - began_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    del kept
    return cost


def main() -> None:
    for years in (1, 5):
        with TemporaryDirectory() as name, ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
            folder = Path(name)
            write_site(folder, years)
            costs = list(fresh.map(cost_of, [folder / "site.json", folder / "meters.csv"] * TURNS))
        ours_s = [each.cpu_s for each in costs[::2]]
        beside = ratios(ours_s, [each.cpu_s for each in costs[1::2]])
        peak_mb = max(each.peak_mb for each in costs[::2])
        print(f"{years} x 365 days: {spread(ours_s, ' s')} of CPU, {beside} read_csv's, and {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
