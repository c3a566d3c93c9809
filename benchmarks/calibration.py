"""How well blur, noise and uncertainty are found, on simulated stacks of 12 frames."""

from __future__ import annotations

import cv2
import numpy as np
from known_answers import DATA, STILLS, acceptance_cases, bench, folder, row

import sr_dask
from sr_dask.evaluation.simulation import Camera, block_mean, pose, write_frame

CAMERAS = [(0.2, 1.0), (0.35, 4.0), (0.5, 2.0), (0.8, 1.5)]  # optics in px, noise in grey levels
COUNT, SHAPE = 12, (256, 256)


def main() -> None:
    acceptance_cases()
    with bench(__doc__) as (client, scratch):
        row(
            ["Still", "Optics", "found", "Noise", "found", "Within 2 sigma", "Resolution gain"],
            is_head=True,
        )
        for name, still in STILLS.items():
            ground = cv2.imread(str(DATA / "stills" / still), cv2.IMREAD_GRAYSCALE)[None].astype(
                float
            )
            for optics, noise in CAMERAS:
                rng, camera, work = (
                    np.random.default_rng(3),
                    Camera(ground, optics=optics),
                    folder(scratch),
                )
                paths = []
                for k in range(COUNT):
                    moved = (
                        pose(rng.uniform(-2, 2, 2), rng.normal(0, 0.3), SHAPE) if k else np.eye(3)
                    )
                    frame = camera.expose(moved, SHAPE) + rng.normal(0, noise, SHAPE)
                    paths.append(write_frame(work / f"{k}.tif", frame.astype("float32")))
                pinned = {"reference": paths[0], "extent": "reference"}
                result = sr_dask.run(paths, work / "out.zarr", client=client, quiet=True, **pinned)
                errors = (
                    np.abs(result.image.values - block_mean(ground, 2)) / result.uncertainty.values
                )
                summary = result.summary
                found = [
                    f"{summary[key][0]:.2f} ({summary[key][0] / true - 1:+.0%})"
                    for key, true in (("blur", optics), ("noise", noise))
                ]
                within, resolution = (
                    f"{np.mean(errors < 2):.1%}",
                    f"{summary['resolution_gain']:.2f}",
                )
                row([name, optics, found[0], noise, found[1], within, resolution])


if __name__ == "__main__":
    main()
