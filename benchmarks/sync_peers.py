"""Runs one of the peers of `benchmarks.sync`, in an environment that has it and FFmpeg.

Arguments: the tool, then pairs of files. Each pair gets a line of JSON on standard output: when
the second file starts in the first, and the CPU seconds taken. It imports nothing of tdenet.
"""

import contextlib
import json
import os
import sys
from pathlib import Path


def audio_offset_finder(first: str, second: str) -> float | None:
    from audio_offset_finder.audio_offset_finder import find_offset_between_files

    return float(find_offset_between_files(first, second)["time_offset"])


def audalign(first: str, second: str, recognizer_name: str) -> float | None:
    import audalign

    recognizer = getattr(audalign, recognizer_name)()
    recognizer.config.multiprocessing = False
    shifts = audalign.align_files(first, second, recognizer=recognizer) or {}
    first_shift, second_shift = (shifts.get(Path(file).name) for file in (first, second))
    return None if None in (first_shift, second_shift) else float(second_shift - first_shift)


TOOLS = {
    "audio-offset-finder": audio_offset_finder,
    "audalign, fingerprints": lambda *files: audalign(*files, "FingerprintRecognizer"),
    "audalign, correlation": lambda *files: audalign(*files, "CorrelationRecognizer"),
}


def main(tool: str, *files: str) -> None:
    for pair in zip(files[::2], files[1::2], strict=True):
        start = sum(os.times()[:4])  # With FFmpeg, which runs as a child.
        with contextlib.redirect_stdout(sys.stderr):
            offset = TOOLS[tool](*pair)
        print(json.dumps([offset, sum(os.times()[:4]) - start]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
