"""Polarimetric covariances of forests with known ground and canopy, for designing and measuring `estimate_forest`.

The canopies are stands of single trees, textbook profiles and smoothed noise. None comes from the estimator's own
prior, and every assumption of the estimator can be broken by an argument of `forests`.
"""

from typing import NamedTuple

import numpy as np

LEVELS = (np.arange(64) + 0.5) / 64
NAMES = ("HH", "HV", "VV")


class Radar(NamedTuple):
    kz: tuple[float, ...]
    looks: int
    smear: float = 0.0
    """The heights in metres that a range cell spreads a thin layer over."""
    revisit: float = 0.0
    """Days between passes, 0 for one flight."""


RADARS = {
    "satellite, 7 tracks": Radar((0, 0.05, 0.11, 0.16, 0.205, 0.26, 0.315), 100, 22, 3),
    "satellite, 3 tracks": Radar((0, 0.06, 0.135), 100, 22, 3),
    "airborne, 6 tracks": Radar((0, 0.05, 0.12, 0.16, 0.23, 0.29), 60, 1.5),
    "airborne, 25 tracks": Radar(tuple(0.05 * n + 0.012 * np.sin(n * n) for n in range(25)), 150, 1.0),
}


FLAWED = {"rough": (0.3, 1), "phase": (0.05, 0.35), "thickness": (0.3, 2), "slope": (0, 5), "snr_db": (5, 20)}
"""Arguments of `forests` for a stack with many flaws at once."""


class Forests(NamedTuple):
    inputs: dict
    """The arguments of `estimate_forest`."""
    truth: dict
    """The true maps."""

    def only(self, *names):
        """The same forests in some of their polarisations."""
        tracks = self.inputs["kz"].shape[-1]
        rows = np.concatenate([NAMES.index(name) * tracks + np.arange(tracks) for name in names])
        covariance = self.inputs["covariance"][:, rows[:, None], rows]
        return self._replace(inputs=self.inputs | {"covariance": covariance, "polarizations": names})

    def on_known_ground(self, error=0.0):
        return self._replace(inputs=self.inputs | {"ground_height": self.truth["ground_height"] + error})


def profiles(count, rng):
    """Power over LEVELS, a quarter each of tree stands, attenuated layers, Gaussians and smoothed noise."""

    def draw(low, high, trees=1):
        return rng.uniform(low, high, (count, trees, 1))

    tips = 1 - draw(0, 1, 12) ** 2 * draw(0.1, 0.7)
    depth = (tips - LEVELS) / (tips * draw(0.3, 0.8))
    stand = (np.clip(depth, 0, 1) ** draw(0.2, 1) * np.clip(1 - depth, 0, 1) ** 0.5 * tips**2).sum(1, keepdims=True)
    attenuated = np.exp(draw(-0.3, 2.5) * LEVELS) * (draw(-0.3, 0.3) < LEVELS)
    gaussian = np.exp(-0.5 * ((LEVELS - draw(0.5, 0.75)) / draw(0.14, 0.28)) ** 2)
    waves = (rng.normal(size=(count, 4, 1)) * np.cos(np.pi * np.arange(1, 5)[:, None] * LEVELS)).sum(1, keepdims=True)
    noise = np.exp(0.3 * waves) * np.sqrt(LEVELS * (1 - LEVELS**4))
    chosen = np.choose(rng.integers(4, size=(count, 1, 1)), [stand, attenuated, gaussian, noise])[:, 0]
    return chosen / chosen.sum(1, keepdims=True)


def forests(radar, count, seed, *, tops=(6, 48), ground_db=(-6, 8), thickness=(0, 1.2), slope=(0, 0),
            understorey=0.0, polarised=0.0, layered=0.0, phase=(0, 0.18), gain_db=0.0, snr_db=(12, 25),
            loss=(0.02, 0.25), rough=(0, 0)):  # fmt: skip
    """Each pair is a range that a pixel draws from.

    ground_db: ground over canopy in HH. thickness: the standard deviation of the ground's scatterers, in metres.
    slope: the metres by which the terrain, and the canopy with it, rises across the window. understorey: the share of
    the canopy's power in its lowest fifth. polarised: dB by which the canopy's HH exceeds its VV. layered: by what
    share of the height the canopy's HH lies lower than its VV. phase: each track's error in rad. gain_db: its error
    in power. loss: the canopy's loss of coherence between neighbouring passes. rough: from 0 to 1, the flaws of real
    stacks, which are tracks that lose coherence with all others, parts of the forest whose phase wanders between
    passes, and a few bright scatterers that leave fewer looks than stated.
    """
    rng = np.random.default_rng(seed)

    def draw(bounds, *shape):
        return rng.uniform(*bounds, (count, *shape))

    tracks = len(radar.kz)
    kz, days = np.array(radar.kz) * draw((0.85, 1.15), 1), radar.revisit * np.arange(tracks)
    lag, apart, same = kz[:, :, None] - kz[:, None], abs(days[:, None] - days), np.eye(tracks, dtype=bool)
    system = np.maximum(1 - abs(lag) * radar.smear * draw((0.9, 1.1), 1, 1) / (2 * np.pi), 0)
    ground, top, profile = draw((-15, 15)), draw(tops), profiles(count, rng)
    profile = (1 - understorey) * profile + understorey * (LEVELS < 0.2) / np.sum(LEVELS < 0.2)
    heights = top[:, None] * LEVELS

    flaws = draw(rough, 1, 1)
    wander = 0.5 * flaws * rng.normal(size=(count, tracks, 8))[:, :, rng.integers(8, size=len(LEVELS))]

    def volume(scale):
        steering = np.exp(1j * (kz[:, :, None] * scale * heights[:, None] + wander))
        return steering * np.sqrt(profile[:, None])

    # The two mechanisms' polarimetry. Tilting turns the ground's basis, and leaks its power into HV.
    size = 10 ** ((draw(ground_db, 1) + [0, -15, -2.5] + draw((-2.5, 2.5), 3) * [0, 1.4, 1]) / 20)
    floor = np.tile(np.eye(3, dtype=complex), (count, 1, 1))
    floor[:, 0, 2] = draw((0.2, 0.8)) * np.exp(1j * draw((1.3, np.pi)))
    floor[:, 2, 0] = floor[:, 0, 2].conj()
    cos, sin = np.cos(tilt := draw((-0.1, 0.1))), np.sin(tilt)
    turn = np.array([[cos**2, 2 * cos * sin, sin**2], [-cos * sin, cos**2 - sin**2, cos * sin],
                     [sin**2, -2 * cos * sin, cos**2]]).transpose(2, 0, 1)  # fmt: skip
    floor = turn @ (floor * size[:, :, None] * size[:, None]) @ turn.swapaxes(1, 2)
    size = 10 ** (([0, -5, -polarised] + draw((-1, 1), 3) * [0, 1, 1]) / 20) * (top > 0)[:, None]
    leaves = (np.eye(3) + draw((0.15, 0.45), 1, 1) * np.fliplr(np.diag([1, 0, 1]))) * size[:, :, None] * size[:, None]

    steady, swaying = np.ones((2, 1, 1, 1))
    if radar.revisit:
        steady = np.where(same, 1, draw((0.92, 1), 1, 1))
        swaying = np.where(same, 1, (1 - draw(loss, 1, 1)) * np.exp(-apart / draw((40, 400), 1, 1)))
    crowns = np.concatenate([volume(1 + side * layered / 2) for side in (-1, 0, 1)], axis=1)
    crowns = (crowns @ crowns.conj().swapaxes(1, 2)).reshape(count, 3, tracks, 3, tracks)
    true = crowns * np.einsum("bpq,bmn->bpmqn", leaves, swaying)
    true += np.einsum("bpq,bmn->bpmqn", floor, steady * np.exp(-0.5 * (lag * draw(thickness, 1, 1)) ** 2))
    errors = 1j * draw(phase, 1) * rng.normal(size=kz.shape) + gain_db / 8.686 * rng.normal(size=kz.shape)
    track = np.exp(1j * kz * ground[:, None] + errors)
    common = system * np.sinc(lag * draw(slope, 1, 1) / (2 * np.pi)) * track[:, :, None] * track[:, None].conj()
    kept = np.exp(-0.15 * flaws[:, 0] * rng.exponential(size=kz.shape))
    common *= np.where(same, 1, kept[:, :, None] * kept[:, None])
    true = (true * common[:, None, :, None]).reshape(count, 3 * tracks, 3 * tracks)
    true += 10 ** (-draw(snr_db, 1, 1) / 10) * np.eye(3 * tracks)
    texture = np.exp(flaws * rng.normal(size=(count, 1, radar.looks)))
    speckle = rng.standard_normal((count, 3 * tracks, 2 * radar.looks), "f4").view("c8")
    samples = np.linalg.cholesky(true).astype("c8") @ (
        speckle * np.sqrt(texture / texture.mean(2)[..., None], dtype="f4")
    )

    mean = (profile * heights).sum(1)
    inputs = {"covariance": samples @ samples.conj().swapaxes(1, 2) / (2 * radar.looks), "kz": kz, "looks": radar.looks}
    inputs |= {"polarizations": NAMES, "system_coherence": system, "days": days}
    truth = {
        "ground_height": ground,
        "canopy_height": top * [np.interp(0.98, np.cumsum(row), LEVELS + LEVELS[0]) for row in profile],
        "canopy_mean_height": mean,
        "canopy_spread": np.sqrt((profile * (heights - mean[:, None]) ** 2).sum(1)),
        "ground_power": np.trace(floor, axis1=1, axis2=2).real,
        "canopy_power": np.trace(leaves, axis1=1, axis2=2),
    }
    return Forests(inputs, truth)
