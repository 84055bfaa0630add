"""The objective of a tracker: cross-entropy of each lag's activity, with or without labels."""

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.activity import FRAME, RATE, lag_shares, peak_width
from tdenet.data.batches import Batch, Sources
from tdenet.data.meeting_sounds import ACTIVE_WITHIN_DB
from tdenet.errors import RecipeError
from tdenet.estimators import LearnedEstimator, TrackNet, load_estimator
from tdenet.ops.curves import peak, sample
from tdenet.scores import DelayScores
from tdenet.settings import Settings
from tdenet.training.losses.base import Loss

# After its last active frame, a source is still wanted for this many, which bridges the gaps
# between words, and is then tolerated up to this many, 0.4 s.
_HELD_FRAMES, _TOLERATED_FRAMES = 2, 6
_STEADY_WEIGHT = 0.3  # Of the second row. It is the easier, and only `--steady` reads it.
# The frames in which a teacher finds one delay. More are surer, and blur a walk.
_TEACHER_FRAMES = 8


class ActivityLoss(Loss, kind="activity"):
    """The target is a Gaussian at the delay of each source that sounds.

    With a `teacher`, no label is read: the meeting is a mixture of scenes with one source each. The
    teacher finds the delays in each of those alone, and its level there says when it sounds.
    """

    class Options(Settings):
        teacher: str | None = None
        """A method whose delays of each source alone take the place of the labels."""

    needs_meetings = True

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        # In a list, it is neither trained nor stored.
        self._teachers = [load_estimator(self.options.teacher)] if self.options.teacher else []

    def check(self, estimator: LearnedEstimator) -> None:
        if not isinstance(estimator, TrackNet):
            raise RecipeError(f"the activity loss trains a tracknet, and not a {estimator.kind}")

    def forward(self, estimator: LearnedEstimator, batch: Batch) -> Tensor:
        sources = batch.sources
        assert isinstance(estimator, TrackNet) and sources
        logits, _ = estimator.step(batch.clips[:, 0], sources.max_delays)
        target, weight = activity_targets(self._taught(sources) if self._teachers else sources)
        # Each answer describes the frame before its own.
        losses = F.binary_cross_entropy_with_logits(
            logits[:, 1:], target[:, :-1], weight[:, :-1], reduction="none"
        )
        return losses.sum((-2, -1)).mean()

    @torch.no_grad()
    def _taught(self, sources: Sources) -> Sources:
        """`sources`, with what the teacher finds in the stems in place of the labels."""
        if (stems := sources.stems) is None:
            raise RecipeError("a teacher needs each source alone; set data.meetings.stems")
        power = stems.unflatten(-1, (-1, FRAME)).square().mean((2, 4))
        # Its level while it sounds, which pauses must not lower.
        usual = power.square().sum(-1, keepdim=True) / (2 * power.sum(-1, keepdim=True) + 1e-30)
        sounding = power > usual * 10 ** (-ACTIVE_WITHIN_DB / 10)
        delays = torch.zeros_like(power)
        for scene, max_delay in enumerate(sources.max_delays.tolist()):
            exists = sounding[scene].any(-1)
            if exists.any():
                delays[scene, exists] = self._teacher_delays(stems[scene, exists], max_delay)
        return sources._replace(delays=delays, sounding=sounding)

    def _teacher_delays(self, stems: Tensor, max_delay: float) -> Tensor:
        """`(sources, frames)` from `(sources, 2, time)`."""
        frames = stems.shape[-1] // FRAME
        window = min(_TEACHER_FRAMES, frames)
        clips = stems.unfold(-1, window * FRAME, window * FRAME).transpose(1, 2)
        teacher = self._teachers[0].to(stems.device)
        scores: DelayScores = teacher(clips, RATE, 1.1 * max_delay)
        found = (peak(scores.log_probs) - scores.reach) * scores.step
        # A window in a pause finds nothing, so each is averaged with its neighbours by its level.
        levels = clips.square().mean((-2, -1)) + 1e-20
        positions = (torch.arange(frames, device=stems.device) + 0.5) / window - 0.5
        weighted, weights = (
            sample(F.pad(part, (0, 1), mode="replicate"), positions.expand(len(stems), -1))
            for part in (found * levels, levels)
        )
        return weighted / weights


def activity_targets(sources: Sources) -> tuple[Tensor, Tensor]:
    """The target `(scenes, frames, 2, LAGS)`, and the weight of each of its values."""
    max_delays = sources.max_delays[:, None, None, None]
    distance = lag_shares(max_delays.device) - sources.delays[..., None] / max_delays
    deviations = distance / peak_width(max_delays)
    gaussians = (-deviations.square() / 2).exp()[..., None, :]

    wanted = _within(sources.sounding, _HELD_FRAMES)
    tolerated = _within(sources.sounding, _TOLERATED_FRAMES)
    steadiness = sources.steadiness
    is_wanted = torch.stack([steadiness == 0, steadiness == 1], dim=-1) & wanted[..., None]
    may_be = torch.stack([steadiness < 1, steadiness > 0], dim=-1) & tolerated[..., None]
    target = (gaussians * is_wanted[..., None]).amax(1)
    highest = (gaussians * may_be[..., None]).amax(1)
    # Where a source may be reported or not, the loss is silent.
    weight = (1 - 4 * (highest - target)).clamp(min=0)
    return target, weight * weight.new_tensor([1, _STEADY_WEIGHT])[:, None]


def _within(sounding: Tensor, frames: int) -> Tensor:
    """Whether each frame or one of the `frames` before it sounds."""
    return F.pad(sounding, (frames, 0)).unfold(-1, frames + 1, 1).any(-1)
