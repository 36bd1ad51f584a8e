"""Draws a scene as an RGB frame. It needs no screen."""

import functools
import math
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from eh_envs.arrays import Array
from eh_envs.scene import NodeScene, Scene

# Multiples of 16, which video encoders want.
WIDTH, HEIGHT = 640, 368
_FIELD_TOP, _MARGIN = 140, 16
_RECEIVER = (WIDTH // 2, 78)
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_INK, _PAPER, _FAINT = "#22303c", "#fbfaf7", "#8d99a3"
_CHARGE, _SUN, _GOOD, _BAD, _SYNC = "#56b4e9", "#e69f00", "#009e73", "#d55e00", "#cc79a7"


@functools.cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


def paint(scene: Scene) -> Array:
    image = Image.new("RGB", (WIDTH, HEIGHT), _PAPER)
    pen = ImageDraw.Draw(image)
    count = len(scene.nodes)
    columns = count if count <= 12 else math.ceil(math.sqrt(count * 4.5))
    width = min((WIDTH - 2 * _MARGIN) / columns, 120)
    height = (HEIGHT - _FIELD_TOP - 8) / math.ceil(count / columns)
    left = (WIDTH - columns * width) / 2
    places = [(left + (i % columns + 0.5) * width, _FIELD_TOP + i // columns * height) for i in range(count)]
    for node, place in zip(scene.nodes, places, strict=True):
        if node.outcome != "idle":
            pen.line([place, _RECEIVER], _GOOD if node.outcome == "sent" else _BAD, 3)
    for node, place in zip(scene.nodes, places, strict=True):
        _paint_node(pen, node, place, width, height)
    _paint_receiver(pen, scene)
    pen.text((_MARGIN, 12), scene.title, _INK, _font(16))
    pen.text((WIDTH - _MARGIN, 12), scene.event, _BAD if scene.alarm else _INK, _font(16), anchor="ra")
    return np.array(image)


def _paint_receiver(pen: ImageDraw.ImageDraw, scene: Scene) -> None:
    x, y = _RECEIVER
    busy = any(node.outcome == "sent" for node in scene.nodes)
    pen.ellipse([x - 20, y - 20, x + 20, y + 20], _BAD if scene.alarm else _GOOD if busy else _FAINT)
    pen.text((x, y), "RX", _PAPER, _font(16), anchor="mm")
    if scene.sync:
        for radius in (27, 35):
            pen.ellipse([x - radius, y - radius, x + radius, y + radius], outline=_SYNC, width=3)
        pen.text((x + 44, y), "SYNC", _SYNC, _font(20), anchor="lm")


def _paint_node(
    pen: ImageDraw.ImageDraw, node: NodeScene, place: tuple[float, float], width: float, height: float
) -> None:
    x, top = place
    labelled = height > 100
    half = min(0.28 * width, 30)
    bottom = top + (height - 62 if labelled else 0.85 * height)
    outline = {"idle": _INK, "sent": _GOOD, "lost": _BAD}[node.outcome]

    def height_of(level: int) -> float:
        return bottom - (bottom - top) * level / node.capacity

    pen.rectangle([x - half, top, x + half, bottom], _PAPER)
    if node.battery:
        pen.rectangle([x - half, height_of(node.battery), x + half, bottom], _CHARGE)
    if node.harvest and node.battery:
        fresh_from = height_of(max(node.battery - node.harvest, 0))
        pen.rectangle([x - half, height_of(node.battery), x + half, fresh_from], _SUN)
    for level in node.marks:
        pen.line([x - half - 6, height_of(level), x + half + 6, height_of(level)], _INK)
    pen.rectangle([x - half, top, x + half, bottom], outline=outline, width=1 if half < 8 else 2)
    if labelled:
        lines = [
            (f"{node.battery}/{node.capacity}", _INK),
            (f"+{node.harvest}" if node.harvest else "", _SUN),
        ]
        for row, (text, colour) in enumerate([*lines, (node.note, _FAINT)]):
            pen.text((x, bottom + 6 + 18 * row), text, colour, _font(14), anchor="ma")
