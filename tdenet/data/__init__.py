"""Corpora, simulated rooms and augmentation: everything between a folder and a batch."""

RATE = 16_000
"""The sample rate of the evaluation scenes, and of training unless the estimator has another."""


def samples_at(rate: int, samples: int) -> int:
    """The even number of samples at `rate` that lasts as long as `samples` do at `RATE`."""
    return 2 * round(samples * rate / RATE / 2)
