"""A run: from a campaign file to a complete map store and its exports, from the start or from where it stopped."""

from tomomet._planning.inputs import Inputs, open_inputs
from tomomet._run.context import Context
from tomomet._run.exporting import Exports, export_paths
from tomomet._run.guards import check_exports, check_store_apart
from tomomet._run.making import Made, make_maps
from tomomet._run.stack_run import StackRun
from tomomet._run.starting import create_store, plan_store, resume_store
from tomomet._run.summary import RunSummary, summarize, warn_of_maps
from tomomet._settings.campaign import Campaign
from tomomet._stages import Stage
from tomomet._store.lock import lock
from tomomet._store.opening import open_maps
from tomomet._windows.devices import gpu_failure


def run_stack(campaign: Campaign, context: Context, inputs: Inputs | None = None) -> RunSummary:
    """The steps of a run of one stack. Give the campaign's `inputs` if they are open already."""
    context.progress(Stage.OPENING, 0, 0)
    check_exports(campaign.output)
    gpu_failure()  # Start JAX before anything else does, so that a failure is caught.
    inputs = inputs or open_inputs(campaign)
    run = StackRun(campaign.model_copy(update={"multilook": inputs.multilook}), inputs, context)
    store = run.store

    # Whatever can be refused is refused before anything is touched.
    check_store_apart(campaign, run.stack)
    store.check_ours()
    plan = plan_store(run) if context.overwrite or not store.exists() else None

    with lock(store.files):
        if not context.overwrite and store.load():
            source, setup = resume_store(run)
        else:
            source, setup = create_store(run, plan or plan_store(run))
        made = Made() if store.attrs["complete"] else make_maps(run, source, setup)
        del plan, source  # They hold decoded blocks of the stack.
        warn_of_maps(store)

        context.progress(Stage.EXPORTING, 0, 0)
        exports = Exports(store, campaign.output)
        findings = exports.write()
        paths = export_paths(open_maps(store.path), campaign.output)
        return summarize(store, paths, *made, findings, campaign.output, exports.matches)
