"""What the estimator measures: the arrivals of each event, and each pair's extreme delays."""

import itertools

import torch
from torch import Tensor

from tdenet.estimators.base import Estimator
from tdenet.heads.arrivals import direct_arrivals
from tdenet.heads.extremes import ExtremesHead
from tdenet.heads.layout import from_differences
from tdenet.io.progress import track
from tdenet.ops.curves import peak
from tdenet.pipeline.pairs import PairScorer
from tdenet.scores import DelayScores, Search
from tdenet.tasks.devices.events import find_events
from tdenet.tasks.devices.frames import DeviceFrames, spread_evenly
from tdenet.tasks.sync.features import RATE

_EVENT_FRAMES = 6  # The estimator hears at most so many of an event. More add little precision.
_PEAK_SEARCH_S = 2.5e-4  # About the width of its peak.
# It may move a delay by a third of a sample. Beyond, a reflection has bent the pair's peak: in
# simulated meetings, allowing more makes the worst arrivals up to three times as far off.
_MAX_REFINEMENT_S = 2e-5
# Events of one frame are left out if there are this many longer ones for each device. A frame on
# its own is more often a mixture than a short sound is.
_LASTING_EVENTS_A_DEVICE = 2
_EXTREMES_FRAMES = 160  # The scores of a pair's frames are held at once, which bounds their number.
_READ_FRAMES = 16


def measure_arrivals(frames: DeviceFrames, estimator: Estimator) -> tuple[Tensor, Tensor]:
    """Arrivals `(events, devices)` by the frames' clocks, or NaN; and the events' times."""
    events = []
    for frame_times, curves in find_events(frames):
        arrivals = direct_arrivals(curves, frames.count).double() / RATE
        if arrivals.isfinite().any():
            events.append((torch.tensor(frame_times, dtype=torch.float64), arrivals))
    lasting = [(times, arrivals) for times, arrivals in events if len(times) > 1]
    if len(lasting) > _LASTING_EVENTS_A_DEVICE * frames.count:
        events = lasting
    refined = torch.zeros(len(events), frames.count, dtype=torch.float64)
    for row, (times, arrivals) in enumerate(track(events, "Timing events")):
        refined[row] = _refined_arrivals(frames, estimator, times, arrivals)
    return refined, refined.new_tensor([float(times.mean()) for times, _ in events])


def _refined_arrivals(
    frames: DeviceFrames, estimator: Estimator, times: Tensor, arrivals: Tensor
) -> Tensor:
    """Line the frames at `times` up by `arrivals`, and add the delays that `estimator` finds."""
    heard = arrivals.isfinite().nonzero()[:, 0].tolist()
    times = spread_evenly(times, _EVENT_FRAMES)
    audio = torch.stack([frames.read(n, times + arrivals[n]) for n in heard], dim=1)
    scores = PairScorer(estimator, Search(RATE))(audio)
    sums = scores.log_probs.unflatten(0, (len(times), -1)).sum(0)
    near = sums[:, scores.lags.abs() <= _PEAK_SEARCH_S]
    delays = (peak(near).double() - near.shape[-1] // 2) * scores.step
    delays *= delays.abs() <= _MAX_REFINEMENT_S

    table = delays.new_zeros(len(heard), len(heard))
    table[*torch.triu_indices(len(heard), len(heard), 1)] = delays
    return arrivals.index_add(0, torch.tensor(heard), from_differences(table - table.T))


def measure_extremes(frames: DeviceFrames, estimator: Estimator) -> tuple[Tensor, Tensor]:
    """The least and the most `(devices, devices)` by which j hears later than i, or NaN."""
    least, most = torch.full((2, frames.count, frames.count), torch.nan, dtype=torch.float64)
    scorer = PairScorer(estimator, Search(RATE, frames.max_delay))
    for a, b in track([*itertools.combinations(range(frames.count), 2)], "Finding extremes"):
        times = frames.shared_times(a, b)
        if not len(times):
            continue
        if 2 * len(times) <= _EXTREMES_FRAMES:  # Frames that overlap by half give enough votes.
            times = torch.cat([times, (times[1:] + times[:-1]) / 2])
        batches = spread_evenly(times, _EXTREMES_FRAMES).split(_READ_FRAMES)
        parts = [scorer(frames.read_pair(a, b, batch)) for batch in batches]
        scores = DelayScores(torch.cat([part.log_probs for part in parts]), parts[0].step)
        least[a, b], most[a, b], _ = ExtremesHead()(scores)
        least[b, a], most[b, a] = -most[a, b], -least[a, b]
    return least, most
