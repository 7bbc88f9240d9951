"""A small plotting surface. Colours and fonts come from the page's style sheet, by class."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

_WIDTH, _HEIGHT = 380, 240
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 356, 12, 200


@dataclass(frozen=True, slots=True)
class Axis:
    title: str
    low: float
    high: float
    ticks: dict[float, str]
    logarithmic: bool = False

    def share(self, value: float) -> float:
        """How far along the axis a value lies, from 0 to 1."""
        value = min(max(value, self.low), self.high)
        if self.logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def linear(title: str, low: float, high: float, style: str = "f") -> Axis:
    """An axis that covers the range and ends on round ticks. `style` is "f" or "%"."""
    step = _round_step((high - low) / 5)
    first, last = math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6)
    printed_step = 100 * step if style == "%" else step
    digits = max(-math.floor(math.log10(printed_step) + 1e-6), 0)
    form = f".{digits}{style}" if 1e-5 < step < 1e5 else ".2g"
    ticks = {k * step: format(k * step, form) for k in range(first, last + 1)}
    return Axis(title, first * step, last * step, ticks)


def counting(title: str, count: int) -> Axis:
    """An axis with a slot for each of 1 to `count`."""
    step = int(_round_step(max(count / 8, 1)))
    return Axis(title, 0.5, count + 0.5, {k: str(k) for k in (1, *range(step, count + 1, step))})


def decades(title: str, low: float, high: float) -> Axis:
    first = math.floor(math.log10(low))
    last = max(math.ceil(math.log10(high)), first + 1)
    ticks = {10.0**k: f"{10**k:,}" if k >= -3 else f"1e{k}" for k in range(first, last + 1)}
    return Axis(title, 10.0**first, 10.0**last, ticks, logarithmic=True)


def _round_step(least: float) -> float:
    """The first of 1, 2, 5, 10, 20 and so on, at any scale, that is not below `least`."""
    unit = 10.0 ** math.floor(math.log10(least))
    return next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least * (1 - 1e-6))


class Plot:
    def __init__(self, x: Axis, y: Axis) -> None:
        self._x_axis, self._y_axis = x, y
        grid = "".join(f"M{_LEFT} {self._y(value)}H{_RIGHT}" for value in y.ticks)
        marks = "".join(f"M{self._x(value)} {_BOTTOM}v4" for value in x.ticks)
        self._parts = [
            f'<path class="grid" d="{grid}"/>',
            f'<path class="axis" d="M{_LEFT} {_BOTTOM}H{_RIGHT}{marks}"/>',
            *(_text(self._x(value), _BOTTOM + 17, label) for value, label in x.ticks.items()),
            *(_text(_LEFT - 6, self._y(v) + 4, label, "end") for v, label in y.ticks.items()),
            _text((_LEFT + _RIGHT) / 2, _HEIGHT - 4, x.title),
            f'<g transform="rotate(-90)">{_text(-(_TOP + _BOTTOM) / 2, 11, y.title)}</g>',
        ]

    def line(self, xs: Iterable[float], ys: Iterable[float], kind: str) -> None:
        points = dict.fromkeys(f"{self._x(x)} {self._y(y)}" for x, y in zip(xs, ys, strict=True))
        self._parts.append(f'<path class="line {kind}" d="M{" ".join(points)}"/>')

    def steps(self, edges: list[float], ys: list[float], kind: str, filled: bool = False) -> None:
        """A level for each pair of neighbouring edges."""
        levels = [self._y(y) for y in ys]
        path = f"M{self._x(edges[0])} {_BOTTOM if filled else levels[0]}" + "".join(
            f"V{level}H{self._x(edge)}"
            for level, following, edge in zip(levels, [*levels[1:], None], edges[1:], strict=True)
            if level != following
        )
        if filled:
            self._parts.append(f'<path class="area {kind}" d="{path}V{_BOTTOM}"/>')
        else:
            self._parts.append(f'<path class="line {kind}" d="{path}"/>')

    def bar(self, start: float, stop: float, height: float, hint: str) -> None:
        left, top = self._x(start), min(self._y(height), _BOTTOM - 1)  # a rare page still shows
        self._parts.append(
            f'<path class="bar plan" d="M{left + 0.5:g} {_BOTTOM}V{top}H{self._x(stop) - 0.5:g}'
            f'V{_BOTTOM}"><title>{escape(hint)}</title></path>'
        )

    def whisker(self, x: float, low: float, high: float, kind: str) -> None:
        start, bottom, top = self._x(x) - 2, self._y(low), self._y(high)
        path = f"M{start:g} {bottom}h4m-2 0V{top}m-2 0h4"
        self._parts.append(f'<path class="line whisker {kind}" d="{path}"/>')

    def dot(self, x: float, y: float, kind: str, hint: str, label: str = "") -> None:
        cx, cy = self._x(x), self._y(y)
        self._parts.append(
            f'<circle class="{kind}" cx="{cx}" cy="{cy}" r="{3 if kind == "other" else 5.5}">'
            f"<title>{escape(hint)}</title></circle>"
        )
        if label:
            x = max(cx - 6, _LEFT + 26)  # clear of the axis, and then of the line
            self._parts.append(_text(x, cy - (7 if x < cx else 14), label, "end"))

    def beyond(self, x: float, kind: str, label: str) -> None:
        """An arrowhead at the top, for a point that lies above the axis."""
        cx = self._x(x)
        self._parts.append(f'<path class="arrow {kind}" d="M{cx} {_TOP - 10}l6 11h-12z"/>')
        self._parts.append(_text(cx - 10, _TOP - 2, label, "end"))

    def apart(self, a: tuple[float, float], b: tuple[float, float]) -> bool:
        """Whether labels at the two points would stand clear of each other."""
        return abs(self._x(a[0]) - self._x(b[0])) > 30 or abs(self._y(a[1]) - self._y(b[1])) > 13

    def svg(self, description: str) -> str:
        opening = (
            f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(description)}">'
        )
        return f"{opening}{''.join(self._parts)}</svg>"

    def _x(self, value: float) -> float:
        return round(_LEFT + self._x_axis.share(float(value)) * (_RIGHT - _LEFT), 1)

    def _y(self, value: float) -> float:
        return round(_BOTTOM - self._y_axis.share(float(value)) * (_BOTTOM - _TOP), 1)


def _text(x: float, y: float, words: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f'<text x="{x:g}" y="{y:g}"{attribute}>{escape(words)}</text>'
