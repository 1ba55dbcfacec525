"""The filterbank that a front end starts with, and the DCT from its log energies to cepstra."""

from collections.abc import Sequence

import numpy as np

from dist_train.common.arrays import Floats
from dist_train.frontend.settings import FrontEndSettings
from dist_train.frontend.shapes import first_shapes, gaussian_weights


def mel(hertz: Floats) -> Floats:
    return 1127 * np.log1p(hertz / 700)


def mel_axis(settings: FrontEndSettings) -> Floats:
    """Each FFT bin's place in mel, scaled so that filter n, from 1, has its centre at n."""
    low, spacing = _origin_and_spacing(settings)
    return (mel(np.linspace(0, settings.sample_rate / 2, settings.bins)) - low) / spacing


def in_hertz(places: Floats, settings: FrontEndSettings) -> Floats:
    """The frequencies at these places of `mel_axis`."""
    low, spacing = _origin_and_spacing(settings)
    return 700 * np.expm1((low + spacing * places) / 1127)


def _origin_and_spacing(settings: FrontEndSettings) -> tuple[float, float]:
    low, high = mel(np.array([settings.low_hz, settings.top_hz]))
    return low, (high - low) / (settings.filters + 1)


def first_filterbank(settings: FrontEndSettings) -> Floats:
    """The starting weights, as [filters, FFT bins]. A triangle reaches its neighbours' centres."""
    if settings.weights:
        return np.array(settings.weights)
    return _evenly_spaced(settings, mel_axis(settings))


def denser_filterbank(
    settings: FrontEndSettings, bands: Sequence[tuple[float, float]], density: float
) -> Floats:
    """Filters that lie `density` times as close, in mel, inside these bands of hertz as outside."""
    axis, top = mel_axis(settings), settings.filters + 1
    hertz = in_hertz((axis[1:] + axis[:-1]) / 2, settings)
    inside = np.any([(low <= hertz) & (hertz < high) for low, high in bands], axis=0)
    warped = np.append(0, np.cumsum(np.diff(axis) * np.where(inside, density, 1)))
    first, last = np.interp([0, top], axis, warped)
    return _evenly_spaced(settings, top * (warped - first) / (last - first))


def _evenly_spaced(settings: FrontEndSettings, axis: Floats) -> Floats:
    shapes = first_shapes(settings.filters)
    if settings.filter_shape == "gaussian":
        return gaussian_weights(shapes, axis)
    return np.maximum(1 - np.abs(axis - shapes[0, :, None]), 0)


def dct_matrix(settings: FrontEndSettings) -> Floats:
    """The kept rows of the orthonormal DCT-II, as [cepstra, filters]. Networks have none."""
    if settings.stacked:
        return np.eye(settings.cepstra)
    orders, inputs = np.arange(settings.cepstra) + (not settings.c0), settings.filters
    matrix = np.cos(np.pi * np.outer(orders, np.arange(inputs) + 0.5) / inputs)
    return matrix * np.sqrt(2 / inputs) / np.where(orders == 0, np.sqrt(2), 1)[:, None]
