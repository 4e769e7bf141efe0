"""The maps are read in bounded parts, and drawn where they lie."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tomomet._analysis import sample
from tomomet._analysis.sample import read_sample
from tomomet._output import map_figures as pictures
from tomomet._output.map_figures import map_figure, plan_strips

PLANE = ("azimuth", "range")
sizes = st.sampled_from([1, 2, 187, 300, 2000, 29_660, 400_000])


def numbered(shape, chunk=(256, 256)):
    """Maps that take no memory. The mean height is each pixel's row, and the spread its column."""
    rows, columns = (np.broadcast_to(index, shape) for index in np.indices(shape, np.float32, sparse=True))
    maps = xr.Dataset({"mean_height": (PLANE, rows), "spread": (PLANE, columns), "flags": (PLANE, rows)})
    for array in maps.variables.values():
        array.encoding["preferred_chunks"] = dict(zip(PLANE, chunk, strict=True))
    return maps


@given(sizes, sizes, st.sampled_from([(256, 256), (16, 16), (1024, 300)]))
def test_sample_is_bounded_and_spans_the_scene(rows, columns, chunk):
    taken = read_sample(numbered((rows, columns), chunk), ["mean_height", "spread"])
    where = taken.maps["mean_height"].values[:, 0], taken.maps["spread"].values[0]
    assert taken.pixels <= sample.KEPT
    assert np.prod([np.unique(index // step).size for index, step in zip(where, chunk, strict=True)]) <= 64
    for index, axis, size in zip(where, PLANE, (rows, columns), strict=True):
        assert np.array_equal(index, taken.maps[axis])
        assert index.min() <= 0.2 * size
        assert index.max() >= 0.8 * size - 1


def test_small_scene_is_read_whole():
    taken = read_sample(numbered((700, 187)), ["spread"])
    assert taken.pixels == taken.scene_pixels == 700 * 187


@given(sizes, sizes)
def test_strips_are_bounded_and_do_not_overlap(rows, columns):
    maps = numbered((rows, columns))
    strips = plan_strips(maps)
    shown = np.concatenate([np.arange(maps.sizes[strips.along])[start:][: strips.length] for start in strips.starts])
    pixels = shown.size * (strips.across.stop - strips.across.start)
    assert np.unique(shown).size == shown.size
    assert pixels <= 1.01 * pictures.DECODED
    assert strips.share == pytest.approx(pixels / (rows * columns), rel=0.01)


@pytest.mark.parametrize("shape", [(29_660, 187), (400_000, 1000)])
def test_labels_of_strips_tell_where_they_lie(shape):
    maps = numbered(shape).assign_attrs(azimuth_spacing=50, range_spacing=250)
    axes = map_figure(maps, "mean_height", plan_strips(maps)).axes[0]
    image = axes.images[0].get_array()
    assert len(axes.get_xticks()) > 2
    for x, start in zip(axes.get_xticks(), axes.get_xticklabels(), strict=True):
        for y, offset in zip(axes.get_yticks(), axes.get_yticklabels(), strict=True):
            row_step = float(image[1, 0] - image[0, 0])
            assert image[int(y), int(x)] == pytest.approx(int(start.get_text()) + int(offset.get_text()), abs=row_step)
    columns = map_figure(maps, "spread", plan_strips(maps)).axes[0].images[0].get_array()
    assert axes.get_aspect() == pytest.approx(50 * row_step / (250 * (columns[0, 1] - columns[0, 0])))
