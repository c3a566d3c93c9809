"""The calibrate stage: noise, blur and prior strength, once for the whole mosaic."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sr_dask.archive.stack import Stack
from sr_dask.errors import InputError
from sr_dask.imaging.blur import Psf
from sr_dask.pipeline.cluster import Cluster
from sr_dask.reconstruction.calibration import Calibration
from sr_dask.registration.alignment import Alignment
from sr_dask.registration.first_model import first_model
from sr_dask.settings import Settings
from sr_dask.storage import Location


def calibrate(
    stack: Stack,
    alignment: Alignment,
    settings: Settings,
    registration: Location,
    work: Location,
    cluster: Cluster,
) -> Calibration:
    models = []
    for layer in stack.frames[0].layers:
        model = first_model(alignment, layer.bands)
        if settings.blur is not None:
            model = replace(model, psf=Psf(settings.blur))
        if settings.noise is not None:
            if len(settings.noise) not in (1, len(stack.frames[0].band_names)):
                raise InputError("--noise takes one value, or one for each band.")
            noise = np.resize(settings.noise, len(stack.frames[0].band_names))[list(layer.bands)]
            model = replace(model, noise=noise, frame_noise={})
        models.append(replace(model, strength=settings.strength or 1.0))
    calibration = Calibration(tuple(models))
    (work / "calibration.json").save(calibration)
    return calibration
