"""Measure the figures of docs/forest.md on simulated forests. It takes about three minutes of one core.

python scripts/studies/forest_studies.py
"""

from itertools import product
from typing import Any

import numpy as np

from scripts.known_answers import threshold
from scripts.known_answers.canopies import FLAWED, RADARS, Forests, forests
from tomomet import estimate_forest

PIXELS = 1000
SEED = 2000  # Not among the seeds that the constants were fitted on.
SATELLITE, AIRBORNE = RADARS["satellite, 7 tracks"], RADARS["airborne, 6 tracks"]
SHOWN = ("ground_height", "canopy_height")
COLUMNS = "ground | canopy height | held | flagged | wrong"


def row(scene: Forests) -> str:
    """RMSE (bias) over all pixels, the 95 % intervals that hold, the flagged, and the unflagged that are far off."""
    maps = estimate_forest(**scene.inputs).maps()
    errors = {name: maps[name] - scene.truth[name] for name in SHOWN}
    cells = [f"{np.sqrt(np.nanmean(error**2)):.1f} ({np.nanmean(error):+.1f})" for error in errors.values()]
    held = ", ".join(f"{100 * np.mean(abs(errors[name]) < 1.96 * maps[name + '_std']):.0f}" for name in SHOWN)
    flagged = maps["forest_flags"] > 0
    far_off = np.any([abs(errors[name]) > np.maximum(5, 3 * maps[name + "_std"]) for name in SHOWN], axis=0)
    return " | ".join([*cells, held, f"{100 * flagged.mean():.0f}", f"{100 * np.mean(far_off & ~flagged):.0f}"])


def accuracy() -> None:
    print(f"| stack | {COLUMNS} | threshold, ESA's settings | threshold, best |")
    for name, radar in RADARS.items():
        training, scene = (forests(radar, PIXELS if len(radar.kz) < 10 else 200, seed) for seed in (SEED + 1, SEED))
        baseline = np.transpose(list(threshold.errors(training, scene).values()))
        print(f"| {name} | {row(scene)} |", " | ".join(f"{a:.1f}, {b:.1f}" for a, b in baseline), "|", flush=True)
    satellite, error = forests(SATELLITE, PIXELS, SEED), np.random.default_rng(SEED).normal(size=PIXELS)
    others = {
        "satellite, 7 tracks, HH and HV": satellite.only("HH", "HV"),
        "satellite, 7 tracks, ground known to 1 m": satellite.on_known_ground(error),
        "the same, HV alone": satellite.only("HV").on_known_ground(error),
        "airborne, 6 tracks, HH alone": forests(AIRBORNE, PIXELS, SEED).only("HH"),
    }
    for name, scene in others.items():
        print(f"| {name} | {row(scene)} | | |", flush=True)


def false_assumptions() -> None:
    cases: dict[str, dict[str, Any]] = {
        "bare ground": {"tops": (0, 0)},
        "ground 3 m thick": {"thickness": (3, 3)},
        "terrain that rises 15 m across the window": {"slope": (15, 15)},
        "understorey with 30 % of the canopy's power": {"understorey": 0.3},
        "ground 15 dB weaker": {"ground_db": (-21, -7)},
        "ground 15 dB stronger": {"ground_db": (9, 23)},
        "canopy 6 dB stronger in HH than in VV": {"polarised": 6},
        "canopy 20 % lower in HH than in VV": {"layered": 0.2},
        "canopy 60 to 90 m tall": {"tops": (60, 90)},
        "phase errors of 0.4 rad": {"phase": (0.4, 0.4)},
        "gain errors of 2 dB": {"gain_db": 2},
        "noise as strong as the canopy's HV": {"snr_db": (5, 5)},
        "many flaws at once": FLAWED,
    }
    for title, radar in (("satellite, 7 tracks", SATELLITE), ("airborne, 6 tracks", AIRBORNE)):
        print(f"\n| {title} | {COLUMNS} |")
        for name, changes in cases.items():
            print(f"| {name} | {row(forests(radar, PIXELS, SEED, **changes))} |", flush=True)
        coarse = radar._replace(kz=tuple(2.4 * np.array(radar.kz)))
        print(f"| canopy 35 to 60 m, ambiguity about 48 m | {row(forests(coarse, PIXELS, SEED, tops=(35, 60)))} |")

    print(f"\n| known ground | {COLUMNS} |")
    scene = forests(SATELLITE, PIXELS, SEED)
    for (name, channels), error in product({"all three": scene, "HV": scene.only("HV")}.items(), (-10, -3, 3, 10)):
        print(f"| {name}, {error:+} m off | {row(channels.on_known_ground(error))} |")


def main() -> None:
    accuracy()
    false_assumptions()


if __name__ == "__main__":
    main()
