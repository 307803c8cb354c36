"""Simulated pictures whose stars are points, trails or defocused rings, made with NumPy and SciPy alone.

A star's true position is the middle of its trail, or the centre of its ring's outer rim, however uneven its light is.
Stars outside the frame are drawn too, as far as their light reaches into it: give those within `shape.reach_px`.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

SKY, NOISE = 500.0, 5.0


class Point(NamedTuple):
    sigma_px: float = 1.3

    reach_px = 0.0

    @property
    def area_px(self):
        """A star's flux over its height."""
        return 2 * np.pi * self.sigma_px**2

    def light(self, stars, width, height):
        return _deposited(stars[:, 0] + 1j * stars[:, 1], stars[:, 2], width, height)


class Trail(NamedTuple):
    length_px: float
    angle_deg: float = 0.0
    unevenness: float = 0.0  # one end is brighter than the middle by this share, and the other fainter
    flicker: float = 0.0  # the brightness also swings by this share along the way
    wobble_px: float = 0.0  # how far the trail swings to each side
    waves: int = 2  # of the wobble and the flicker
    turn_deg: float = 0.0  # the field also rotates about the frame's centre, so that trails differ and curve
    sigma_px: float = 1.3

    @property
    def reach_px(self):
        return self.length_px / 2 + self.wobble_px

    @property
    def area_px(self):
        return np.sqrt(2 * np.pi) * self.sigma_px * self.length_px

    def light(self, stars, width, height):
        steps = int(2 * (self.length_px + np.radians(abs(self.turn_deg)) * np.hypot(width, height) / 2)) + 2
        time = (np.arange(steps) + 0.5) / steps - 0.5
        phase = 2 * np.pi * self.waves * time
        path = (self.length_px * time + 1j * self.wobble_px * np.sin(phase)) * np.exp(1j * np.radians(self.angle_deg))
        shares = (1 + 2 * self.unevenness * time) * (1 + self.flicker * np.sin(phase + 1))
        centre = complex(width - 1, height - 1) / 2
        offsets = stars[:, :1] + 1j * stars[:, 1:2] - centre
        places = centre + offsets * np.exp(1j * np.radians(self.turn_deg) * time) + path
        return _deposited(places.ravel(), np.outer(stars[:, 2], shares / shares.sum()).ravel(), width, height)


class Ring(NamedTuple):
    diameter_px: float
    unevenness: float = 0.0  # one side is brighter than the middle by this share, and the other fainter
    angle_deg: float = 0.0  # towards the brighter side
    hole: float = 0.4  # the share of the diameter that the secondary mirror hides
    hole_offset: float = 0.0  # as a share of the radius: the mirrors are out of line
    vane_px: float = 0.0  # the width of the four shadows of the spider
    sigma_px: float = 1.0

    @property
    def reach_px(self):
        return self.diameter_px / 2

    @property
    def area_px(self):
        return np.pi * self.reach_px**2 * (1 - self.hole**2)

    def light(self, stars, width, height):
        radius = self.reach_px
        margin = int(radius) + 2
        y, x = np.ogrid[-margin : margin + 1, -margin : margin + 1]
        z = (x + 1j * y) * np.exp(-1j * np.radians(self.angle_deg))
        stamp = np.clip(radius - abs(z) + 0.5, 0, 1) * (1 + self.unevenness * z.real / radius)
        if self.hole:
            stamp *= np.clip(abs(z - 1j * self.hole_offset * radius) - self.hole * radius + 0.5, 0, 1)
        if self.vane_px:
            stamp *= np.clip(np.minimum(abs(z.real), abs(z.imag)) - self.vane_px / 2 + 0.5, 0, 1)
        points = Point().light(stars + np.array([margin, margin, 0]), width + 2 * margin, height + 2 * margin)
        return signal.fftconvolve(points, stamp / stamp.sum(), "valid")


def _deposited(places, fluxes, width, height):
    """Share each flux among the four pixels around its place, which is x + iy. That keeps its centre exactly."""
    inside = (places.real > -1) & (places.real < width) & (places.imag > -1) & (places.imag < height)
    (column, u), (row, v) = (np.divmod(axis[inside] + 1, 1) for axis in (places.real, places.imag))
    first = (row * (width + 2) + column).astype(int)
    pixels = np.concatenate([first, first + 1, first + width + 2, first + width + 3])
    shares = np.array([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v]) * fluxes[inside]
    return np.bincount(pixels, shares.ravel(), (width + 2) * (height + 2)).reshape(height + 2, -1)[1:-1, 1:-1]


def hard_picture(stars, width, height, shape=None, seed=0):
    """A float32 frame of `stars`, which are rows of 0-based x, y and flux, each drawn as `shape` (a point by default).

    The sky's noise is `NOISE`, so a star of flux `n * NOISE * shape.area_px` stands about n sigma high.
    """
    shape = shape or Point()
    light = shape.light(np.asarray(stars, float), width, height).astype(np.float32)
    light = np.maximum(ndimage.gaussian_filter(light, shape.sigma_px), 0)
    scatter = np.random.default_rng(seed).standard_normal(light.shape, np.float32)
    return SKY + light + np.sqrt(NOISE**2 + 0.3 * light) * scatter


def random_trail(rng, longest_px=300):
    """A trail of any usual kind: half are plain, and the others are uneven or wobbly."""
    length_px = np.exp(rng.uniform(np.log(8), np.log(longest_px)))
    plain = Trail(length_px, rng.uniform(0, 360), sigma_px=rng.uniform(0.9, 2.2))
    if rng.random() < 0.5:
        return plain
    unevenness, flicker, wobble_px = rng.uniform(0, [0.4, 0.3, min(3, length_px / 30)])
    return plain._replace(unevenness=unevenness, flicker=flicker, wobble_px=wobble_px, waves=rng.integers(1, 5))


def random_ring(rng, widest_px=120):
    """A ring of any usual kind: half are plain, and the others are uneven, with a spider and a hole off centre."""
    diameter_px = np.exp(rng.uniform(np.log(8), np.log(widest_px)))
    plain = Ring(diameter_px, 0, rng.uniform(0, 360), rng.uniform(0.25, 0.6), sigma_px=rng.uniform(0.7, 1.6))
    if rng.random() < 0.5:
        return plain
    unevenness, hole_offset, vane_px = rng.uniform(0, [0.4, 0.12, diameter_px / 25])
    return plain._replace(unevenness=unevenness, hole_offset=hole_offset, vane_px=vane_px)


def hot_mosaic(grey, hot_share, gains=(1.0, 1.0, 1.0), seed=0):
    """A frame as an RGGB sensor with hot pixels records it. `gains` scale the stars' light in each colour."""
    rng = np.random.default_rng(seed)
    mosaic = SKY + (grey - SKY) * np.array(gains)[_bayer_colours(grey.shape)] + rng.normal(0, NOISE / 2, grey.shape)
    return mosaic + (rng.random(grey.shape) < hot_share) * np.minimum(rng.lognormal(7.5, 1.3, grey.shape), 60_000)


def _bayer_colours(shape):
    y, x = np.indices(shape) % 2
    return y + x


def debayered(mosaic, method="bilinear"):
    """Colours indexed [y, x, colour]. The `method` is bilinear, nearest, or gradient, which adds detail."""
    colours = _bayer_colours(mosaic.shape)
    if method == "nearest":
        cells = np.stack([mosaic[::2, ::2], (mosaic[::2, 1::2] + mosaic[1::2, ::2]) / 2, mosaic[1::2, 1::2]], axis=2)
        return cells.repeat(2, axis=0).repeat(2, axis=1)
    square = np.outer([1, 2, 1], [1, 2, 1]) / 4
    kernels = (square, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4, square)
    planes = [ndimage.convolve(mosaic * (colours == at), kernel, mode="mirror") for at, kernel in enumerate(kernels)]
    if method == "gradient":
        same_colour = np.zeros((5, 5))
        same_colour[2, ::4] = same_colour[::4, 2] = 1 / 4
        detail = mosaic - ndimage.convolve(mosaic, same_colour, mode="mirror")
        planes = [plane + 0.6 * detail * (colours != at) for at, plane in enumerate(planes)]
    return np.stack(planes, axis=2)
