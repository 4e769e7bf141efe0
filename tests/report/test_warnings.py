"""Each fault, run through the real pipeline, gets its own warning and no other."""

import numpy as np
import pytest
from report_runs import forest_stack, run_stack, white

from tomomet._report.diagnosis import diagnose, survey_tracks
from tomomet._report.sample import read_sample
from tomomet._store.opening import open_maps, open_survey

MIRRORED, CROWDED, FEW_LOOKS = "The sign looks mirrored", "Heights crowd the edge of the range", "Too few looks"


def warnings_of(path):
    maps, survey = read_sample(open_maps(path), ["mean_height", "looks", "flags"]).maps, open_survey(path)
    return [warning.partition(":")[0] for warning in diagnose({"": maps}, survey, survey_tracks(survey)).warnings]


def mirror(samples, random):
    return samples.conj()


def decorrelate(samples, random):
    samples[..., 4, :] = 0.4 * samples[..., 4, :] + white(random, samples[..., 4, :].shape)
    return samples


def turn_phase(samples, random):
    samples[..., 1, :] *= np.exp(0.9j)
    return samples


def flood(samples, random):
    samples[:15] = 0.1 * white(random, samples[:15].shape)
    return samples


def within(low, high):
    return {"estimator": {"height_range": [low, high]}}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("scene", "settings", "expected"),
    [
        pytest.param({}, {}, [], id="clean"),
        pytest.param({"spoil": flood}, {}, [], id="mostly water"),
        pytest.param({"spoil": mirror}, {}, [MIRRORED], id="mirrored"),
        pytest.param({"spoil": decorrelate}, {}, ["Track 4 fits badly"], id="decorrelated"),
        pytest.param({"spoil": turn_phase}, {}, ["Track 1 fits badly"], id="phase error"),
        pytest.param({"looks": 9}, {}, [FEW_LOOKS], id="few looks"),
        pytest.param({}, within(-5, 8), [CROWDED], id="narrow range"),
        pytest.param({"spoil": mirror}, within(-5, 8), [MIRRORED], id="mirrored out of the range"),
        pytest.param({"tallest": 12}, within(-5, 8), [], id="narrow range that is enough"),
    ],
)
def test_simulated(tmp_path, seed, scene, settings, expected):
    assert warnings_of(run_stack(tmp_path, forest_stack(seed, **scene), **settings)) == expected


@pytest.mark.parametrize(("sign", "expected"), [("minus", []), ("plus", [MIRRORED])])
def test_biomass_scene_with_a_third_below_zero(tmp_path, samples, sign, expected):
    stack = {"path": str(samples / "biomass/stacks/xx_corrected"), "polarization": "HH", "sign": sign}
    assert warnings_of(run_stack(tmp_path, None, input=stack)) == expected
