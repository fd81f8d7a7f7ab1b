"""Pick one of a file's several tables."""

from numbers import Integral

from ...common.notices import quoted


def choose_table(names: list[str], wanted: str | int | None, noun: str = "table") -> str:
    """The one of `names` that is `wanted`, by name or by position from 0, or else the only one."""
    if not names:
        raise ValueError("It holds no table.")
    if wanted is None and len(names) > 1:
        raise ValueError(
            f"It holds {len(names)} {noun}s: {quoted(names, 40)}. "
            f"Pick one, as with --sheet {names[0]} (sheet={names[0]!r})."
        )
    if str(wanted) in names and not isinstance(wanted, Integral):
        return str(wanted)
    if wanted is None or (str(wanted).isdecimal() and int(wanted) < len(names)):
        return names[int(wanted or 0)]
    raise ValueError(f"There is no {noun} {wanted!r}. The file has {quoted(names, 40)}.")
