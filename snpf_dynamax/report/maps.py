"""Each unit's rate map as a small picture, with its share of the information."""

import io
from html import escape

import numpy as np
from matplotlib import image
from numpy.typing import NDArray

from snpf_dynamax.core.spans import runs
from snpf_dynamax.decoder.tuning import Maps
from snpf_dynamax.plotting.canvas import LEAST_TOP, top_of
from snpf_dynamax.report.markup import png_source

_MOST_UNITS = 150  # more would be scrolled past


def gallery(maps: Maps | None, shares: NDArray, names: NDArray, labels: list[str]) -> str:
    """HTML, with the unit that tells most first."""
    order, cards = np.argsort(-shares)[:_MOST_UNITS], []
    for unit in order:
        picture, peak = "", ""
        if maps is not None:
            rates = maps.rates[unit]
            top = top_of(rates)
            picture = _curve(rates / top) if rates.ndim == 1 else _image(rates / top, maps)
            peak = f", peak {np.nanmax(rates):.2g} Hz" if top < 10 else f", peak {top:.0f} Hz"
        cards.append(
            f"<figure>{picture}<figcaption><b>{escape(str(names[unit]))}</b><br>"
            f"{shares[unit]:.1%}{peak}</figcaption></figure>"
        )
    about = "This model has no maps to draw."
    if maps is not None:
        ranges = [
            f"{x} from {axis[0]:.4g} to {axis[-1]:.4g}"
            for x, axis in zip(labels, maps.axes, strict=True)
        ]
        about = f"Each map spans {' and '.join(ranges)}. It is blank where the animal never came."
    if len(order) < len(names):
        about += f" The other {len(names) - len(order)} units hold {1 - shares[order].sum():.0%}."
    scale = "" if maps is None else _scale(len(maps.axes))
    return f'<p>{escape(about)} {scale}</p><div class="gallery">{"".join(cards)}</div>'


def _scale(dim: int) -> str:
    top = f"the unit's peak, or {LEAST_TOP:g} Hz if that is more"
    if dim == 1:
        return f"Heights run from 0 to {top}."
    file = io.BytesIO()
    image.imsave(file, np.linspace(0, 1, 64)[None], 0, 1, "viridis", "png")
    bar = f'<img class="scale" alt="colour scale" src="{png_source(file)}">'
    return f"Colours run from 0 {bar} to {top}."


def _curve(rates: NDArray) -> str:
    """Draw a filled curve, with a gap wherever the rates are NaN."""
    polygons = []
    for first, end in runs(np.isfinite(rates)):
        points = " ".join(f"{x},{50 * (1 - rates[x]):.1f}" for x in range(first, end))
        polygons.append(f'<polygon points="{first},50 {points} {end - 1},50"/>')
    return (
        f'<svg viewBox="0 0 {len(rates) - 1} 50" preserveAspectRatio="none" role="img" '
        f'aria-label="rate map">{"".join(polygons)}</svg>'
    )


def _image(rates: NDArray, maps: Maps) -> str:
    file, (wide, tall) = io.BytesIO(), map(np.ptp, maps.axes)
    image.imsave(file, rates, 0, 1, "viridis", "png", origin="lower")
    shape = np.clip(wide / tall, 0.5, 4)
    return f'<img alt="rate map" style="aspect-ratio:{shape:.2f}" src="{png_source(file)}">'
