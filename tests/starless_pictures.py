"""Simulated pictures without a star field. A scene is a function of a random generator and a shape, in electrons."""

import numpy as np
from scipy import fft, ndimage

from tests.hard_pictures import Point, Trail


def _fractal(rng, shape, slope):
    """Structure of every size, with unit scatter. Its amplitude falls as the frequency to the power `slope`."""
    frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])).astype(np.float32) + 1 / max(shape)
    field = fft.irfft2(fft.rfft2(rng.standard_normal(shape, np.float32)) * frequency**-slope, shape)
    return (field - field.mean()) / field.std()


def _places(rng, shape):
    """Each pixel as x + iy, from a point near the middle, in units of the shorter side."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    return ((x - shape[1] * rng.uniform(0.4, 0.6) + 1j * (y - shape[0] / 2)) / min(shape)).astype(np.complex64)


def _with_trees(rng, sky):
    ground = _places(rng, sky.shape).imag + 0.1 * _fractal(rng, sky.shape, 1.2) > rng.uniform(0.25, 0.7)
    return ndimage.gaussian_filter(np.where(ground, 0.1 * sky.mean(), sky), 1)


def bias(_rng, shape):
    return np.zeros(shape)


def dark(rng, shape):
    """Glow from an amplifier, banding, and uneven dark current."""
    glow = rng.uniform(0, 500) * np.exp(-8 * abs(_places(rng, shape) - 0.7))
    return glow + rng.uniform(0, 6, (shape[0], 1)) + rng.lognormal(rng.uniform(0, 3), rng.uniform(0.2, 0.9), shape)


def flat(rng, shape):
    places = _places(rng, shape)
    dust = sum(abs(abs(places - complex(*rng.uniform(-0.5, 0.5, 2))) - 0.03) < 0.012 for _ in range(5))
    return 20_000 * (1 - 0.3 * abs(places) ** 2) * (1 - 0.03 * dust) * rng.normal(1, 0.01, shape)


def overcast(rng, shape):
    return _with_trees(rng, 10 ** rng.uniform(2, 4) * np.exp(0.3 * _fractal(rng, shape, rng.uniform(1.5, 2.2))))


def daylight(rng, shape):
    land = _places(rng, shape).imag + 0.05 * _fractal(rng, shape, 2) > rng.uniform(-0.3, 0.2)
    return ndimage.gaussian_filter(np.where(land, 4000 * np.exp(0.6 * _fractal(rng, shape, 1.1)), 25_000), 0.8)


def star_trails(rng, shape):
    """Hours of them, of stars that no catalog has."""
    side, count = 2 * max(shape), rng.integers(300, 1500)
    stars = np.column_stack([rng.uniform(0, side, (count, 2)), side * 30 * rng.uniform(0.002, 1, count) ** -0.9])
    light = Trail(0, turn_deg=rng.uniform(20, 100)).light(stars, side, side)
    top, left = rng.integers(0, side // 2, 2)
    return _with_trees(rng, 300 + ndimage.gaussian_filter(light[top : top + shape[0], left : left + shape[1]], 1.1))


def planet(rng, shape):
    """A banded disc, with up to four moons."""
    places = _places(rng, shape) / rng.uniform(0.03, 0.3)
    disc = np.sqrt(np.maximum(1 - abs(places) ** 2, 0)) * (1 + 0.2 * np.sin(12 * places.imag))
    moons = [(rng.uniform(0, shape[1]), shape[0] / 2 + rng.normal(0, 5), 5) for _ in range(4)]
    light = disc + Point().light(np.array(moons)[: rng.integers(1, 5)], *shape[::-1])
    return 20_000 * ndimage.gaussian_filter(light, rng.uniform(1, 3))


def moon(rng, shape):
    """Seas and highlands, and small craters that are lit from one side."""
    places = _places(rng, shape) / rng.uniform(0.2, 0.8)
    pits = ndimage.gaussian_filter((rng.random(shape) < 0.002) * rng.exponential(30, shape), 2.5)
    ground = np.exp(0.2 * _fractal(rng, shape, 1.4) + np.gradient(pits, axis=1))
    lit = (abs(places) < 1) * np.clip(places.real + rng.uniform(0, 1), 0, 1)
    return 20_000 * ndimage.gaussian_filter(lit * ground, 1)


SCENES = (bias, dark, flat, overcast, daylight, star_trails, planet, moon)


def starless_picture(scene, rng, shape):
    """A scene as a 16-bit or an 8-bit camera records it, with noise, and with from no hot pixels to one in 300."""
    light = scene(rng, shape)
    noise = np.sqrt(rng.uniform(2, 15) ** 2 + light) * rng.standard_normal(shape, np.float32)
    hot = rng.random(shape) < 10 ** rng.uniform(-6.5, -2.5)
    pixels = 200 + light + noise
    pixels[hot] += rng.lognormal(5.5, 1.5, hot.sum())
    if rng.random() < 0.3:
        return np.clip(pixels * 255 / max(np.quantile(pixels, 0.999), 1000), 0, 255).astype(np.uint8)
    return np.clip(pixels, 0, 65_535).astype(np.uint16)


def colour_dark(rng, shape):
    """A dark frame of a colour camera, with from one hot pixel in 3,000 to one in 300. It is not yet debayered."""
    light = dark(rng, shape)
    pixels = 200 + light + np.sqrt(rng.uniform(2, 15) ** 2 + light) * rng.standard_normal(shape, np.float32)
    hot = rng.random(shape) < 10 ** rng.uniform(-3.5, -2.5)
    pixels[hot] += rng.lognormal(5.5, 1.5, hot.sum())
    return np.clip(pixels, 0, 65_535).astype(np.uint16)
