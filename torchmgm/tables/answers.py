"""What the wording of an answer says: that it is off the scale, or where its number puts it."""

import re
from collections.abc import Sequence

from ..files.values import Level
from .cells import level_key

# Answers that are no point of any scale, without their punctuation, in English, German, French,
# Spanish, Dutch and Italian.
_OFF_THE_SCALE = re.compile(
    r"""(i\ )?(do\ not|dont|did\ not|cant|cannot|can\ not)[ ]
        (know|say|remember|recall|choose|tell)\b.*
    |(i\ )?(would\ |d\ )?(prefer|rather|choose|wish)\ not\b.* |dk|dk\ ?na|n\ ?a|unknown|missing
    |refus(ed|al|e|es)?(\ to\ answer)?|declined?(\ to\ (answer|say|state))?|skipped
    |no\ (answer|response|reply|opinion|comment)|not\ (applicable|asked|answered|stated|ascertained)
    |does\ ?(not|nt)\ apply|inapplicable|not\ relevant
    |weiss\ (ich\ )?nicht.*|keine\ angabe|k\ ?a|verweigert|nicht\ zutreffend
    |(je\ )?ne\ sai[st]\ pas|nsp|sans\ (objet|réponse|opinion)|non\ concernée?
    |no\ (sabe|contesta|aplica|sé)\b.*|ns\ ?nc|weet\ (ik\ )?niet|geen\ (antwoord|mening)
    |niet\ van\ toepassing|n\ ?v\ ?t|non\ (so|sa|risponde|applicabile)""",
    re.VERBOSE,
)
_NUMBERED = re.compile(r"\(?([+-]?\d+(?:\.\d+)?)\s*(\)|[-–=:.](?=\s*\D))?\s*(\D*)")
_MINUTES = {"second": 1 / 60, "sec": 1 / 60, "minute": 1, "min": 1, "hour": 60, "hr": 60, "h": 60}
_MINUTES |= {"day": 1440, "week": 10_080, "month": 43_830, "year": 525_960}
_UNITS = {*_MINUTES, "time", "mg", "g", "kg", "lb", "oz", "ml", "l", "mm", "cm", "m", "km", "mile"}
_LARGEST_CODE = 11  # of a scale whose numbers no punctuation marks as codes


def words(answer: Level) -> list[str]:
    """In lower case, without digits and punctuation."""
    return re.findall(r"[^\W\d_]+", re.sub("['’`´]", "", str(level_key(answer))))


def off_the_scale(answers: Sequence[Level]) -> list[Level]:
    """Those like "Don't know", "Refused" and "Not applicable"."""
    texts = (answer for answer in answers if isinstance(answer, str))
    return [
        answer
        for answer in texts
        if any(_OFF_THE_SCALE.fullmatch(" ".join(words(x))) for x in (answer, answer.split("/")[0]))
    ]


def begin_with_numbers(answers: Sequence[Level]) -> bool:
    return all(_NUMBERED.fullmatch(str(answer)) for answer in answers)


def places_by_number(answers: Sequence[Level]) -> list[float] | None:
    """Where their leading numbers put `answers`, if those are their codes or share one measure."""
    found = [match for answer in answers if (match := _NUMBERED.fullmatch(str(answer)))]
    if len(found) < len(answers):
        return None
    numbers = [float(match[1]) for match in found]
    rests = [tuple(word.removesuffix("s") or word for word in words(match[3])) for match in found]
    if all(match[2] or not rest for match, rest in zip(found, rests, strict=True)):
        return numbers  # "1 - Never", "2", "(3) Often"
    if len(set(rests)) == 1:
        return numbers  # "1 hour", "2 hours"
    if all(len(rest) == 1 and rest[0] in _MINUTES for rest in rests):
        return [number * _MINUTES[rest[0]] for number, rest in zip(numbers, rests, strict=True)]
    # "1 never", "2 rarely". A unit, or a word that two of them share, would make them amounts.
    worded = [rest for rest in rests if rest]
    amounts = len(set(worded)) < len(worded) or any(_UNITS.intersection(rest) for rest in rests)
    small = all(number.is_integer() and abs(number) <= _LARGEST_CODE for number in numbers)
    in_a_run = max(numbers) - min(numbers) <= len(numbers)  # with at most one point unused
    return numbers if small and in_a_run and not amounts else None
