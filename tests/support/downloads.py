"""What the tests of `tomomet fetch` share."""

import itertools
import os
import signal
import sys

import numpy as np
from typer.testing import CliRunner

from scripts.known_answers.l1c_writer import BASELINES, Scene
from tomomet import TomometError
from tomomet._cli.app import app
from tomomet._readers.formats.biomass import cuts

SCENE = Scene((1100, 96), BASELINES[2:5])
TILE = 48


def command(*words):
    """Return what a command prints, with its error if it ends in one."""
    result = CliRunner().invoke(app, list(map(str, words)))
    if result.exception and not isinstance(result.exception, TomometError):
        raise AssertionError(result.output) from result.exception
    return result.output + (f"Error: {result.exception}" if result.exception else "")


def killed_at(step, folder, words):
    """Run a command, and kill the process just before that many changes to the folder."""
    steps = itertools.count(1)

    def watch(event, arguments):
        if event == "open":
            is_change = arguments[2] & (os.O_WRONLY | os.O_RDWR) and str(arguments[0]).startswith(str(folder))
        else:
            is_change = event.startswith(("os.re", "os.mkdir", "os.rmdir"))
        if is_change and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    cuts.MIN_FETCHED_SHAPE = 0, 0
    sys.addaudithook(watch)
    assert "Next:" in command(*words)


def box(lines, samples, scene=SCENE):
    """Return the box around some lines and samples, as --area takes it."""
    lines, samples = np.meshgrid(lines, samples)
    longitude, latitude = scene.longitude(lines, samples), scene.latitude(lines, samples)
    return f"{longitude.min():.5f},{latitude.min():.5f},{longitude.max():.5f},{latitude.max():.5f}"


def contents(folder):
    """Return the bytes of every file, hidden ones too, and False for each folder, by their relative paths."""
    paths = folder.rglob("*")
    return {str(path.relative_to(folder)): path.read_bytes() if path.is_file() else False for path in paths}
