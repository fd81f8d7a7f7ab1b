"""Axes to draw on, and a style for text that users wrote."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..common.extras import require
from ..common.notices import warn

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
_BOXES = "Last Resort High-Efficiency"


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
    if wanting:
        warn(
            "No installed font has some letters of the names, so figures show boxes for them. "
            "Install a font for their script, such as Noto Sans. The page and tables have them.",
            UserWarning,
        )
        # Matplotlib warns of each letter, unless its font of boxes is asked for by name.
        families += {font.name for font in font_manager.fontManager.ttflist} & {_BOXES}
    return {"parse_math": False, "usetex": False, "fontfamily": families}
