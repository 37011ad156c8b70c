"""One analysis of a global field of 360×720 with 40 members: python benchmarks/large_analysis.py [REPORTS ...]."""

import argparse
import time

import numpy as np
import pandas as pd
import torch
from common import header, in_new_process, row
from scipy.ndimage import gaussian_filter

import torchda as da

MEMBERS, NOISE = 40, 0.5
LAT, LON = np.arange(-89.75, 90, 0.5), np.arange(0.25, 360, 0.5)


def analysed(reports: int, radius: float) -> tuple[float, float, float, float]:
    """The seconds from members and a table to the analysed field, on the clock and of CPU, and both errors."""
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(1 + MEMBERS, len(LAT), len(LON))), (0, 6, 6), mode="wrap")
    fields /= fields.std()
    truth, members = fields[0], fields[1:]
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, reports))), rng.uniform(0, 360, reports)
    values = truth[(2 * (lat + 90)).astype(int), (2 * lon).astype(int)] + NOISE * rng.normal(size=reports)
    table = pd.DataFrame({"time": 0.0, "lon": lon, "lat": lat, "T": values})

    clock, processor = time.perf_counter(), time.process_time()
    model = da.Model(None, {"T": da.Samples(members)}, positions={"T": {"lat": LAT, "lon": LON}}, sphere=6371.0)
    observations = da.read_observations(table, {"T": da.Sensor("T", NOISE, track=["lon", "lat"])})
    field = da.assimilate(model, observations, da.filters.LETKF(MEMBERS, radius=radius)).field("T")
    errors = (float((field[f"{name}_mean"][0, -1] - truth).std()) for name in ("forecast", "analysis"))
    return time.perf_counter() - clock, time.process_time() - processor, *errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reports", nargs="*", type=int, default=[50_000, 500_000])
    parser.add_argument("--radius", type=float, default=300.0, help="in km")
    arguments = parser.parse_args()
    print(f"{torch.get_num_threads()} threads")
    header("reports", "radius, km", "seconds", "of CPU", "peak memory, GB", "error before", "after")
    for reports in arguments.reports:
        (clock, processor, *errors), peak = in_new_process(analysed, reports, arguments.radius)
        figures = (f"{figure:.2f}" for figure in (peak, *errors))
        row(f"{reports:,}", f"{arguments.radius:g}", f"{clock:.1f}", f"{processor:.1f}", *figures)


if __name__ == "__main__":
    main()
