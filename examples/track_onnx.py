"""Track the talkers around a flat array with ONNX Runtime and NumPy alone.

    tdenet export tracknet tracknet.onnx
    arecord -f S16_LE -r 16000 -c 4 -t raw | python track_onnx.py tracknet.onnx mics.csv

`mics.csv` has the x,y,z of each channel in metres, with no header.
"""

import itertools
import sys

import numpy as np
import onnxruntime

FRAME, RATE, SPEED_OF_SOUND = 1024, 16_000, 343
THRESHOLD, SAME_SOURCE_DEG, MAX_SOURCES = 0.35, 25, 4

session = onnxruntime.InferenceSession(sys.argv[1])
mics = np.loadtxt(sys.argv[2], delimiter=",")
pairs = np.array(list(itertools.combinations(range(len(mics)), 2)))
baselines = mics[pairs[:, 0]] - mics[pairs[:, 1]]
spacings = np.linalg.norm(baselines, axis=1)

# Where each direction lies on each pair's lags, which span ±1.2 times its longest delay.
azimuth, elevation = (grid.ravel() for grid in np.radians(np.mgrid[-180:180:2, 0:61:10]))
flat = np.cos(elevation)
directions = np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)])
shares, lags = baselines @ directions / spacings[:, None], np.linspace(-1.2, 1.2, 41)
azimuth = np.degrees(azimuth)


def apart(first: np.ndarray, second: float) -> np.ndarray:
    return np.abs((first - second + 180) % 360 - 180)


max_delay_ms = (1000 * spacings / SPEED_OF_SOUND).astype(np.float32)
state = np.zeros((len(pairs), session.get_inputs()[2].shape[1]), np.float32)
tracks = np.zeros(0)  # The latest azimuth of each.
size = 2 * FRAME * len(mics)
for number in itertools.count():
    if len(data := sys.stdin.buffer.read(size)) < size:
        break
    audio = np.frombuffer(data, "<i2").reshape(FRAME, -1).T.astype(np.float32)
    inputs = {"audio": audio[pairs], "max_delay_ms": max_delay_ms, "state": state}
    activity, state = session.run(None, inputs)

    log_activity = np.log(activity[:, 0] + 0.004)  # Row 1 has the steady sounds.
    steered = [np.interp(at, lags, curve) for at, curve in zip(shares, log_activity, strict=True)]
    response = np.exp(np.mean(steered, axis=0))
    for _ in range(MAX_SOURCES):
        if response.max() < THRESHOLD:
            break
        found = azimuth[response.argmax()]
        response[apart(azimuth, found) < SAME_SOURCE_DEG] = 0
        if not (apart(tracks, found) < SAME_SOURCE_DEG).any():
            tracks = np.append(tracks, found)
        track = apart(tracks, found).argmin()
        tracks[track] = found
        # An activity describes the frame before the one that was given.
        print(f"{(number - 0.5) * FRAME / RATE:.3f} s: track {track} at {found:.0f}°", flush=True)
