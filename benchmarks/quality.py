"""dB over bicubic with defaults, on other references, reductions, stills and frame counts than the
acceptance checks use. The exit status is 1 if any is below zero, or if more frames do worse than
fewer by over 0.1 dB."""

from __future__ import annotations

import sys
from functools import partial
from itertools import combinations

from known_answers import STILLS, bench, burst, folder, gain, row, survey

MOST_FALL_DB = 0.1
SURVEYS = [
    ("seneca", 6, 8),
    ("seneca", 13, 4),
    ("seneca", 21, 6),
    ("village", 2, 4),
    ("village", 15, 3),
]


def main() -> int:
    makers = {f"simulated {still}": (partial(burst, still), 16) for still in STILLS}
    for name, reference, factor in SURVEYS:
        label = f"{name}, reference {reference}, reduced {2 * factor} times"
        makers[label] = partial(survey, name, reference, factor), None
    gains, falls = [], []
    with bench(__doc__) as (client, scratch):
        row(["Frames of", 1, 2, 4, "all"], is_head=True)
        for label, (make, whole) in makers.items():
            for count in (1, 2, 4, whole):
                work = folder(scratch)
                gains.append(gain(make(work, count=count), work / "out.zarr", client))
            row([label, *(f"{value:+.2f}" for value in gains[-4:])])
            falls += [fewer - more for fewer, more in combinations(gains[-4:], 2)]
    print(f"\nWorst case: {min(gains):+.2f} dB. Most lost to more frames: {max(falls):.2f} dB")
    return int(min(gains) < 0 or max(falls) > MOST_FALL_DB)


if __name__ == "__main__":
    sys.exit(main())
