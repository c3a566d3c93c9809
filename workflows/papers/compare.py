"""Every method on the same simulated stacks: dB over bicubic, and CPU seconds after calibration."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np
from bench import BORDER, Bench, Burst, draw, main, report, simulate, still

from sr_dask import InputError
from sr_dask.evaluation.metrics import bicubic, gain_db

METHODS = ("bicubic", "average", "median", "shift-add", "map", "ml", "ibp", "btv", "btv-fast")
CHOICES: dict[str, dict[str, Any]] = {
    **{name: {"method": name} for name in (*METHODS, "color", "dynamic", "cma", "mrf")},
    **{f"map --prior {name}": {"prior": name} for name in ("tikhonov", "gmrf", "gmrf2", "huber")},
    **{f"map --loss {name}": {"loss": name} for name in ("l1", "huber")},
}


def stacks(ground: np.ndarray) -> dict[str, Burst]:
    spoiled, rng = simulate(ground, 12, 2, degrees=0), np.random.default_rng(1)
    for frame in spoiled.frames[1:]:
        y, x = rng.integers(frame.shape[1] - 16, size=2)
        frame[:, y : y + 16, x : x + 16] = 250
    return {
        "clean": simulate(ground, 12, 2, degrees=0),
        "noisy": simulate(ground, 12, 10, degrees=0),
        "spoiled": spoiled,
    }


def experiments(bench: Bench, data: Path, output: Path) -> None:
    rows: dict[str, list[float]] = {name: [] for name in CHOICES}
    seconds, pictures = {}, []
    for stack, burst in stacks(still(data, "2.2.17", 384)).items():
        paths, images = bench.write(stack, burst.frames), {}
        bench.run(paths, method="median")  # registers and calibrates, once for all
        for name, options in CHOICES.items():
            started = time.process_time()
            try:
                image = bench.image(paths, **options)
            except InputError as refusal:
                print(refusal)
                rows[name].append(np.nan)
                continue
            seconds[name] = time.process_time() - started  # the last stack's: all is compiled
            images[name] = image[len(image) // 2] if image.ndim == 4 else image
            rows[name].append(
                gain_db(images[name], bicubic(burst.frames[0], 2), burst.truth(2), BORDER)
            )
        pictures.append({name: images[name] for name in ("bicubic", "map", "ibp", "btv", "color")})
    table = {name: [*row, seconds.get(name, np.nan)] for name, row in rows.items()}
    report("dB over bicubic on the clean, noisy and spoiled stack, and CPU seconds", table)
    draw(output / "compare.png", pictures)


if __name__ == "__main__":
    main(experiments, __doc__)
