"""Spectral Residual cleaning (Ren et al., KDD 2019), which MTAD-GAT applies to its training rows."""

import numpy as np
import scipy

_SPECTRUM_WINDOW, _SCORE_WINDOW = 3, 21
_THRESHOLD = 3.0
_MOST_STATES = 10  # a channel with no more values than this is discrete


def saliency(series: np.ndarray) -> np.ndarray:
    """What is left of a series once the smooth part of its log amplitude spectrum is taken out."""
    spectrum = scipy.fft.fft(series.astype(float))
    log_amplitude = np.log(np.abs(spectrum) + 1e-8)
    return np.abs(
        scipy.fft.ifft(spectrum * np.exp(-scipy.ndimage.uniform_filter1d(log_amplitude, _SPECTRUM_WINDOW, mode="wrap")))
    )


def clean(values: np.ndarray) -> np.ndarray:
    """Replace readings whose saliency is over 3 local means above the local mean, by interpolating the others.

    Discrete channels stay as they are: each pulse of a one-hot command is salient, and none is a fault.
    """
    cleaned = values.copy()
    for channel in np.flatnonzero([len(np.unique(column)) > _MOST_STATES for column in values.T]):
        salient = saliency(values[:, channel])
        local = scipy.ndimage.uniform_filter1d(salient, _SCORE_WINDOW) + 1e-8
        flagged = (salient - local) / local > _THRESHOLD
        normal = np.flatnonzero(~flagged)
        cleaned[flagged, channel] = np.interp(np.flatnonzero(flagged), normal, values[normal, channel])
    return cleaned
