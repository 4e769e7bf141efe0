"""The maps are read in bounded parts, and drawn indices they lie."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tomomet._analysis import sample
from tomomet._analysis.sample import read_sample
from tomomet._output.map_figures import MAX_DECODED_PIXELS, map_figure, plan_strips

PLANE = ("azimuth", "range")
sizes = st.sampled_from([1, 2, 187, 300, 2000, 29_660, 400_000])


def numbered(shape, chunk=(256, 256)):
    """Return maps that take no memory. The mean height is each pixel's row, and the spread its column."""
    rows, columns = (np.broadcast_to(index, shape) for index in np.indices(shape, np.float32, sparse=True))
    maps = xr.Dataset({"mean_height": (PLANE, rows), "spread": (PLANE, columns), "flags": (PLANE, rows)})
    for array in maps.variables.values():
        array.encoding["preferred_chunks"] = dict(zip(PLANE, chunk, strict=True))
    return maps


@given(sizes, sizes, st.sampled_from([(256, 256), (16, 16), (1024, 300)]))
def test_sample_is_bounded_and_spans_the_scene(rows, columns, chunk):
    sampled = read_sample(numbered((rows, columns), chunk), ["mean_height", "spread"])
    indices = sampled.maps["mean_height"].values[:, 0], sampled.maps["spread"].values[0]
    assert sampled.pixels <= sample.MAX_SAMPLE_PIXELS
    assert np.prod([np.unique(index // step).size for index, step in zip(indices, chunk, strict=True)]) <= 64
    for index, axis, size in zip(indices, PLANE, (rows, columns), strict=True):
        assert np.array_equal(index, sampled.maps[axis])
        assert index.min() <= 0.2 * size
        assert index.max() >= 0.8 * size - 1


def test_small_scene_is_read_whole():
    sampled = read_sample(numbered((700, 187)), ["spread"])
    assert sampled.pixels == sampled.scene_pixels == 700 * 187


@given(sizes, sizes)
def test_strips_are_bounded_and_do_not_overlap(rows, columns):
    maps = numbered((rows, columns))
    strips = plan_strips(maps)
    along = np.arange(maps.sizes[strips.along])
    shown = np.concatenate([along[start : start + strips.length] for start in strips.starts])
    pixels = shown.size * strips.width
    assert np.unique(shown).size == shown.size
    assert pixels <= 1.01 * MAX_DECODED_PIXELS
    affordable = MAX_DECODED_PIXELS * np.prod(sample.chunk_shape(maps["spread"])) / sample.CHUNK_COST
    assert pixels == pytest.approx(min(rows * columns, affordable), rel=0.01)


@pytest.mark.parametrize("shape", [(29_660, 187), (400_000, 1000)])
def test_labels_of_strips_tell_indices_they_lie(shape):
    maps = numbered(shape).assign_attrs(azimuth_spacing=50, range_spacing=250)
    axes, _, column_axes, _ = map_figure(maps, ["mean_height", "spread"]).axes
    axes.figure.draw_without_rendering()
    rows, columns = axes.images[0].get_array(), column_axes.images[0].get_array()
    row_step = float(rows[1, 0] - rows[0, 0])
    column_step = float(columns[0, 1] - columns[0, 0])
    left, right, bottom, top = axes.images[0].get_extent()
    cell_width = (right - left) / rows.shape[1]
    cell_height = (bottom - top) / rows.shape[0]
    y_labels = [label for label in axes.get_yticklabels() if top <= label.get_position()[1] < bottom]
    assert len(axes.get_xticks()) > 2
    assert len(y_labels) > 2
    for x, start in zip(axes.get_xticks(), axes.get_xticklabels(), strict=True):
        for offset in y_labels:
            row = rows[int((offset.get_position()[1] - top) / cell_height), int((x - left) / cell_width)]
            assert row == pytest.approx(int(start.get_text()) + int(offset.get_text()), abs=row_step)
    assert axes.get_aspect() * cell_height / cell_width == pytest.approx(50 * row_step / (250 * column_step))
