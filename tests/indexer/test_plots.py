"""The report's plain plots, against matplotlib's own axes."""

import numpy as np
import pytest
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import binary_dilation

from indexer.drawing.canvas import BLUE, Canvas, house_style
from indexer.drawing.plots import PixelCanvas, Plot, round_ticks

HEADING = (3.5, 2.6, "A title", "and $a^$ subtitle", True)
BOX = (0.8, 0.5, 2.4, 1.5)


def marks(panel):
    return np.asarray(panel.image).min(axis=-1) < 230


@pytest.mark.parametrize(("x", "y"), [((0.3, 28.7), (0, 270)), ((4.7, -4.7), (-0.012, 0.012)), ((41, 60), (0, 0.9))])
def test_a_plot_looks_like_matplotlibs_axes_to_a_pixel(x, y):
    def bar():
        return Rectangle((np.mean(x), y[0]), np.ptp(x) / 9, 2 * np.ptp(y), facecolor=BLUE)  # taller than the box

    with house_style():
        slow = Canvas(*HEADING)
        axes = slow.axes(*BOX)
        axes.set(xlim=x, ylim=y, xlabel="across", ylabel="up")
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.add_patch(bar())
        plot = Plot(PixelCanvas(*HEADING), BOX, x, y)
        plot.frame(closed=True)
        plot.axis("bottom", round_ticks(MaxNLocator(5), x), "across")
        plot.axis("left", round_ticks(MaxNLocator(4), y), "up")
        plot.add(bar())
        expected, drawn = marks(slow.panel()), marks(plot.canvas.panel())
    neighbours = np.ones((3, 3), bool)
    assert not (drawn & ~binary_dilation(expected, neighbours)).any()
    assert not (expected & ~binary_dilation(drawn, neighbours)).any()


def test_a_grid_fills_a_plot_with_its_first_row_lowest():
    red, blue = (255, 0, 0, 255), (0, 0, 255, 255)
    with house_style():
        plot = Plot(PixelCanvas(*HEADING), BOX)
        plot.fill(np.array([[red, blue], [blue, blue]], np.uint8), round_=True)
        pixels = np.flipud(plot.canvas.panel().image)
    x, y = plot.to_pixels.transform([(0.3, 0.3), (0.7, 0.3), (0.3, 0.7), (0.05, 0.05)]).astype(int).T
    assert pixels[y, x].tolist() == [[255, 0, 0], [0, 0, 255], [0, 0, 255], [255, 255, 255]]
