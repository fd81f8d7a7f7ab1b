"""Axes to draw on, and a style for text that users wrote."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..common.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDE_FONTS = (
    "Noto Sans",
    "Source Han",
    "Microsoft YaHei",
    "PingFang",
    "Arial Unicode",
    "WenQuanYi",
)


def axes(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """`ax`, or else the axes of a new pyplot figure of `size` inches."""
    return new_figure(size).subplots() if ax is None else ax


def new_figure(size: tuple[float, float]) -> Any:
    return require("matplotlib.pyplot", "plot", "Drawing").figure(
        figsize=size, layout="constrained"
    )


def literal(texts: Iterable[str]) -> dict[str, Any]:
    """Text settings under which $x$ stays as it is, with a font for each script if there is one."""
    from matplotlib import font_manager, rcParams

    def covered(path: str) -> set[int]:
        return set(font_manager.get_font(path).get_charmap())

    families = list(rcParams["font.family"])
    wanting = {ord(c) for text in texts for c in text if c.isprintable() and not c.isascii()}
    if wanting:
        wanting -= covered(font_manager.findfont(font_manager.FontProperties()))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        if (
            wanting
            and font.name.startswith(_WIDE_FONTS)
            and (found := wanting & covered(font.fname))
        ):
            families.append(font.name)
            wanting -= found
    return {"parse_math": False, "usetex": False, "fontfamily": families}
