"""A movie of a backbone, as an animated GIF, which needs no other program."""

from __future__ import annotations

import io

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw, ImageFont

from spectralchain.output.paths import facing_axes

_SIZE, _OVERSAMPLING, _MARGIN = 560, 2, 0.08  # pixels; for smooth edges; of the picture
_TUBE = 1.7  # Å
_FOG = 0.55  # how much of its colour the furthest piece loses
_MILLISECONDS = 70


def _smoothed(points: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """(frames, bonds, 4, 3) a Catmull-Rom curve along each bond."""
    before = np.where(np.isin(bonds - 1, bonds), bonds - 1, bonds)
    after = np.where(np.isin(bonds + 1, bonds), bonds + 2, bonds + 1)
    weights = np.array([[0, 27, 0, 0], [-2, 21, 9, -1], [-1, 9, 21, -2], [0, 0, 27, 0]]) / 27
    return weights @ points[:, np.column_stack([before, bonds, bonds + 1, after])]


def movie_of(frames: np.ndarray, segment: np.ndarray, motion: np.ndarray) -> bytes:
    """There and back through frames (f, m, 3), coloured by the residues' motion (m,)."""
    points, size, bonds = frames @ facing_axes(frames), _SIZE * _OVERSAMPLING, np.flatnonzero(np.diff(segment) == 0)
    low, high, most = points.min((0, 1)), points.max((0, 1)), max(float(motion.max()), 0.5)
    scale = size * (1 - 2 * _MARGIN) / (high - low)[:2].max()
    colours, width = 255 * colormaps["viridis"](motion[bonds] / most)[:, :3], max(3, round(_TUBE * scale))
    scale_bar = Image.fromarray(colormaps["viridis"](np.tile(np.linspace(0, 1, 120), (8, 1)), bytes=True)[..., :3])
    pictures = []
    for curves in _smoothed(points - (low + high) / 2, bonds):
        picture = Image.new("RGB", (size, size), "white")
        pen, depth = ImageDraw.Draw(picture), curves[:, :, 2].mean(1)
        fog = _FOG * (0.5 - depth[:, None] / max((high - low)[2], 1))
        pixels, shades = size / 2 + scale * curves[..., :2] * [1, -1], (colours * (1 - fog) + 255 * fog).astype(int)
        for bond in np.argsort(depth):
            line, shade = pixels[bond].ravel().tolist(), tuple(shades[bond].tolist())
            pen.line(line, "white", width + 2 * _OVERSAMPLING)  # which parts a piece from those behind it
            pen.line(line, shade, width, "curve")
            for x, y in (line[:2], line[-2:]):
                pen.ellipse([x - width / 2, y - width / 2, x + width / 2 - 1, y + width / 2 - 1], shade)
        picture = picture.reduce(_OVERSAMPLING)
        picture.paste(scale_bar, (12, _SIZE - 16))
        ImageDraw.Draw(picture).text((12, _SIZE - 32), f"Motion, 0 to {most:.1f} A", "black", ImageFont.load_default())
        pictures.append(picture)
    palette, movie = pictures[len(pictures) // 2].quantize(), io.BytesIO()
    first, *rest = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    first.save(movie, "GIF", save_all=True, append_images=rest + rest[-2::-1], duration=_MILLISECONDS, loop=0)
    return movie.getvalue()
