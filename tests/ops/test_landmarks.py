import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter

from tdenet.ops.kernels import radix_sorted
from tdenet.ops.landmarks import local_maxima, match_keys, pair_peaks, prune_peaks


def spectrogram(seed):
    return torch.randn(2, 40, 24, generator=torch.Generator().manual_seed(seed))


@given(st.integers(0, 3), st.integers(0, 6), st.integers(0, 99))
def test_local_maxima_match_scipys_filter(frames, bins, seed):
    levels = spectrogram(seed)
    tops = maximum_filter(levels, (1, 2 * frames + 1, 2 * bins + 1), mode="nearest")
    found = torch.stack(local_maxima(levels, frames, bins)[:3], dim=1)
    assert found.tolist() == np.argwhere(levels.numpy() == tops).tolist()


@given(st.integers(0, 99))
def test_pruning_matches_a_surface_that_decays_frame_by_frame(seed):
    peaks, expected = local_maxima(spectrogram(seed)), set()
    for clip in range(2):
        surface = np.zeros(24)
        for frame in range(40):
            here = peaks.select((peaks.clips == clip) & (peaks.frames == frame))
            for height, k in sorted(
                zip(here.heights.exp().tolist(), here.bins.tolist(), strict=True)
            )[::-1]:
                if height > surface[k]:
                    expected.add((clip, frame, k))
                    surface = np.maximum(
                        surface, height * np.exp(-0.5 * ((np.arange(24) - k) / 3) ** 2)
                    )
            surface *= np.exp(-0.1)
    kept = prune_peaks(peaks, 0.1, places := torch.arange(24) / 3)
    assert set(map(tuple, torch.stack(kept[:3], dim=1).tolist())) == expected
    assert (
        len(prune_peaks(peaks, 0.1, places, backward=True).bins) < len(expected) < len(peaks.bins)
    )


@given(st.integers(0, 99))
def test_each_anchor_takes_the_highest_peaks_in_its_zone(seed):
    peaks = local_maxima(spectrogram(seed))
    anchors, targets = pair_peaks(peaks, (2, 9), 6, 3)
    for n in range(len(peaks.bins)):
        gaps = peaks.frames - peaks.frames[n]
        zone = (
            (peaks.clips == peaks.clips[n])
            & (gaps >= 2)
            & (gaps <= 9)
            & ((peaks.bins - peaks.bins[n]).abs() <= 6)
        )
        assert (
            peaks.heights[targets[anchors == n]].tolist()
            == sorted(peaks.heights[zone].tolist())[::-1][:3]
        )


def test_keys_match_within_the_tolerance():
    first, second = torch.randint(30, (2, 20))
    found = sorted(zip(*(part.tolist() for part in match_keys(first, second, 1)), strict=True))
    assert found == [
        tuple(pair) for pair in ((first[:, None] - second).abs() <= 1).nonzero().tolist()
    ]


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_the_radix_sort_agrees_with_numpy(count):
    values = np.random.default_rng(0).integers(1 << 32, size=count, dtype=np.uint32)
    assert np.array_equal(radix_sorted(values), np.sort(values))
