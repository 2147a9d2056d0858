"""How often the fit is wrong without saying so: python benchmarks/trust.py [NIGHTS] [FIRST SEED].

Each night mixes departures from its preset at random (departures.py), and is measured from the preset's name alone.
A silent failure has no warning, and good frames that are, in rms, over three error bars from the truth.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import rms, table
from departures import STOPS, Night, random_night, simulate

import vip_qacits as vq


def score(seed):
    """Return whether a night was warned about or refused, its error in lambda/D, and that in error bars."""
    warnings.simplefilter("ignore")
    night = random_night(seed)
    truth = simulate(night)
    try:
        found = vq.estimate_centering(truth.cube, night.system, nproc=1)
    except ValueError:
        return True, np.nan, np.nan
    if found.warnings:
        return True, np.nan, np.nan
    miss, bar = (found.star_xy - truth.star_xy)[found.good], np.hypot(found.star_err[found.good], found.star_sys_err)
    return False, rms(miss) / truth.sampling, rms(miss / bar) / np.sqrt(2)


def main(count=300, first=8000):
    seeds = np.array(sorted(range(first, first + count), key=lambda seed: seed % len(STOPS)))
    with ProcessPoolExecutor(2) as pool:
        warned, errors, bars = np.transpose(list(pool.map(score, seeds.tolist(), chunksize=5)))
    row = table("system", "nights", "warned or refused", "silent failures", "median error, λ/D", "rms error, in bars")
    for name, chosen in [*((name, seeds % len(STOPS) == k) for k, name in enumerate(STOPS)), ("all", seeds >= 0)]:
        counts = chosen.sum(), int(warned[chosen].sum()), np.sum(bars[chosen] > 3)
        row(name, *counts, f"{np.nanmedian(errors[chosen]):.4f}", f"{np.sqrt(np.nanmean(bars[chosen] ** 2)):.2f}")
    print()
    for seed, error, bar in zip(seeds.tolist(), errors, bars):
        if not bar <= 3:
            night, usual = vars(random_night(seed)), vars(Night(""))
            departures = [name for name in usual if night[name] != usual[name]][4:]
            verdict = "warned" if np.isnan(bar) else f"SILENT, {error:.3f} lambda/D, {bar:.1f} bars"
            print(f"Seed {seed}, {night['system']}: {verdict}; {', '.join(departures)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
