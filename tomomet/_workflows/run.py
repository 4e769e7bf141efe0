"""The public `run`, which sends a campaign to the run of one stack or to that of a site."""

import os
from pathlib import Path

from tomomet._config.campaign import Campaign
from tomomet._config.loading import load_campaign
from tomomet._stages import Progress, Say
from tomomet._workflows.stack_run import Context, run_stack
from tomomet._workflows.summary import RunSummary


def run(campaign: str | os.PathLike[str], *, overwrite: bool = False) -> RunSummary:
    """Do what ``tomomet run`` does: make the maps and exports of a campaign file, resuming if it stopped before.

    Tiles run on the active ``dask.distributed`` client if there is one and the file names no scheduler. With a
    ``mosaic`` section, a stack that fails gives a warning, and the mosaic is made of the others.

    Parameters
    ----------
    campaign
        The YAML file.
    overwrite
        Start again, replacing the map store and the exports that are there.

    Returns
    -------
    RunSummary
        The store's ``path``, the ``exports``, the share of the pixels that is ``flagged``, and the ``findings``.

    Raises
    ------
    TomometError
        If the settings or the input are unfit, the output is taken, or some tiles failed. Finished tiles are kept.
    """
    return run_campaign(campaign, overwrite, lambda stage, done, total: None)


def run_campaign(
    path: str | os.PathLike[str],
    overwrite: bool,
    progress: Progress,
    say: Say = lambda sentence: None,
    campaign: Campaign | None = None,
) -> RunSummary:
    """Run the campaign file at `path` as `run` does, telling of its progress, and return the summary.

    Give the `campaign` if it differs from the file's content, as it does after ``--set``.
    """
    campaign = campaign or load_campaign(path)
    with Context(Path(path), overwrite, progress, say) as context:
        if campaign.mosaic is None:
            return run_stack(campaign, context).summary
        from tomomet._workflows.site_run import run_site  # A run of one stack need not wait for SciPy and PROJ.

        return run_site(campaign, context)
