"""`--scale auto`: the scale that the frames' measured resolution earns."""

from __future__ import annotations

from sr_dask.archive.stack.store import Stack
from sr_dask.pipeline.calibrate import LITTLE_GAIN, calibrate
from sr_dask.pipeline.run import Run
from sr_dask.reconstruction.model import Calibration
from sr_dask.registration.alignment import Alignment
from sr_dask.settings.output import USUAL_SCALE, AutoScale

# Each scale, and the resolution gain that earns it. Scale 1.5 would hold a gain of 1.35 only in the
# last tenth of its frequencies. Beyond 2, where pixels are dear, the last scale must be outdone.
EARNED_SCALES = {1.0: 0.0, 1.5: LITTLE_GAIN, 2.0: 1.35, 3.0: 2.2, 4.0: 3.3}
MEASURABLE = 0.9  # of the probes' own Nyquist frequency: a resolution beyond it may be finer still


def calibrate_and_scale(stack: Stack, alignment: Alignment, run: Run) -> tuple[Calibration, Run]:
    """The calibration, and the run at the scale that it goes on with."""
    registration, work = run.workspace.folder("register"), run.workspace.folder("calibrate")
    found = calibrate(stack, alignment, run.settings, registration, work, run.cluster)
    # mrf gains from blur, which the test of resolution does not see.
    if not isinstance(run.settings.scale, AutoScale) or run.settings.method == "mrf":
        return found, run
    gain = found.resolution_gain or 0.0
    if gain > MEASURABLE * USUAL_SCALE:
        finest = run.at_scale(max(EARNED_SCALES)).settings
        finer = calibrate(stack, alignment, finest, registration, work / "finer", run.cluster)
        gain = max(gain, finer.resolution_gain or 0.0)
    return found, run.at_scale(max(own for own, least in EARNED_SCALES.items() if gain >= least))
