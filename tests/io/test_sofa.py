import numpy as np
import pytest
import sofar
import torch

from tdenet import TdenetError
from tdenet.binaural import HrtfLocalizer, HrtfSet, render_binaural
from tdenet.io.sofa import read_sofa

KEMAR = read_sofa()
RING = np.flatnonzero(np.abs(KEMAR.directions[:, 2]) < 1e-6)[::2]
FFT_AXIS = np.fft.rfftfreq(512, 1 / 44_100)


def spectra_at(frequencies, delay=0.0):
    responses = KEMAR.responses[RING, :, :176]  # 4 ms: no coarse axis could hold the faint tail.
    times = np.arange(176) / KEMAR.rate + delay
    return responses @ np.exp(-2j * np.pi * np.outer(times, frequencies))


def save(path, spectra, frequencies):
    sofa = sofar.Sofa("SimpleFreeFieldHRTF")
    sofa.Data_Real, sofa.Data_Imag, sofa.N = spectra.real, spectra.imag, frequencies
    sofa.SourcePosition = KEMAR.directions[RING]
    sofa.SourcePosition_Type, sofa.SourcePosition_Units = "cartesian", "metre"
    sofar.write_sofa(str(path), sofa, compression=0)
    return path


@pytest.mark.parametrize(
    ("frequencies", "delay"),
    [
        pytest.param(FFT_AXIS, 0, id="an FFT's"),
        pytest.param(np.arange(100, 20_001, 100), -1.2e-3, id="no 0 Hz, and before time zero"),
        pytest.param(np.arange(250, 18_000, 100), 6.3e-3, id="off the multiples of its step"),
        pytest.param(np.geomspace(18_000, 100, 90), 5e-3, id="logarithmic and falling"),
    ],
)
def test_spectra_give_the_directions_and_the_sound_of_their_responses(tmp_path, frequencies, delay):
    hrtfs = HrtfSet(save(tmp_path / "tf.sofa", spectra_at(frequencies, delay), frequencies))
    noise = torch.randn(6000, generator=torch.Generator().manual_seed(0))
    ears = torch.stack([render_binaural(noise, 32_000, azimuth) for azimuth in (60, -110, 160)])
    x, y, _ = HrtfLocalizer(hrtfs, 32_000)(ears).vectors[:, 0].T
    assert y.atan2(x).rad2deg().tolist() == pytest.approx([60, -110, 160], abs=0.1)

    between = np.arange(333, 6000, 71)
    found, true = hrtfs.spectra(between), spectra_at(between)
    found, true = (spectra[:, 0] * spectra[:, 1].conj() for spectra in (found, true))
    gain = np.abs(found).mean() / np.abs(true).mean()  # A set is scaled to unit energy.
    assert np.median(np.abs(found / (gain * true) - 1)) < 0.03


@pytest.mark.parametrize(
    ("frequencies", "change", "cause"),
    [
        (FFT_AXIS, np.abs, "magnitudes without phase"),
        (FFT_AXIS, lambda spectra: spectra * np.nan, "Data.Real has values that are missing"),
        (FFT_AXIS / 1000, np.asarray, "must be in hertz, and end at 22.05"),
        (FFT_AXIS[::16], np.asarray, "1378 Hz apart"),
        (FFT_AXIS.clip(100), np.asarray, "distinct"),
    ],
)
def test_spectra_that_cannot_be_used_name_the_cause(tmp_path, frequencies, change, cause):
    with pytest.raises(TdenetError, match=cause):
        read_sofa(save(tmp_path / "tf.sofa", change(spectra_at(frequencies)), frequencies))


def test_another_type_of_data_is_named(tmp_path):
    sofar.write_sofa(str(tmp_path / "sos.sofa"), sofar.Sofa("SimpleFreeFieldHRSOS"))
    with pytest.raises(TdenetError, match="of the type 'SOS'"):
        read_sofa(tmp_path / "sos.sofa")
