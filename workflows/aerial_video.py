"""Sharpen one frame of an aerial video with the frames around it.

    python workflows/aerial_video.py FOLDER OUT.zarr

An oblique view has no one ground plane to map, so the result keeps the view of a chosen frame.
"""

import argparse

import sr_dask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="holds the video, or is the video")
    parser.add_argument("output", help="the result to write, OUT.zarr")
    parser.add_argument("--frame", type=int, default=24, help="the frame to sharpen, from 0")
    parser.add_argument("--reach", type=int, default=24, help="frames to use on each side of it")
    parser.add_argument("--config", help="a settings file with further options")
    arguments = parser.parse_args()
    frame, reach = arguments.frame, arguments.reach
    try:
        sr_dask.run(
            arguments.folder,
            arguments.output,
            config=arguments.config,
            frames=f"{max(frame - reach, 0)}:{frame + reach + 1}",
            reference=f"#{frame}",
            extent="reference",
        )
        print(sr_dask.info(arguments.output))
    except sr_dask.InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
