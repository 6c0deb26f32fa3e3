"""Where the frames of an XYZ file are. Only their places are kept, so a file may have very many."""

import re
from functools import cache
from itertools import islice
from typing import NamedTuple

from dasksparc.errors import InputError
from dasksparc.inputs.job import MAX_ATOMS
from dasksparc.inputs.lines import Line, is_number, lines_from, shown

_COUNT = re.compile(r"\+?([0-9]{1,12})(?:\.0*)?(?:\s+atoms?)?", re.IGNORECASE)
_USUAL_HEAD = re.compile(r"[ \t]*([1-9][0-9]{0,3})[ \t]*\n(?![ \t]*gdb )(.*)\n")
_QM9_TITLE, _QM9_FOOTER = re.compile(r"gdb\s+\d+\s"), 3  # lines: frequencies, SMILES and InChI
_ORCA_DIVIDER = ">"

Place = tuple[int, int]  # a position in the text, and the row there


class FrameLines(NamedTuple):
    title: Line
    rows: list[Line]


def places_of_frames(text: str, file: str) -> tuple[list[Place], bool]:
    """And whether all have the same title."""
    places, titles, place = list[Place](), set[str](), (0, 1)
    while True:
        head = _USUAL_HEAD.match(text, place[0])
        if head and (body := _usual_rows(int(head[1])).match(text, head.end())):
            title, end = head[2], (body.end(), place[1] + int(head[1]) + 2)
        elif found := frame_at(text, file, place, places[-1] if places else None):
            title, end = found[0].title.text, found[1]
        elif places:
            return places, len(titles) == 1
        else:
            raise InputError(f"{file} is empty. An XYZ file has the atom count, a title, and a line for each atom.")
        places.append(place)
        place = end
        if len(titles) < 2:
            titles.add(" ".join(title.split()))


@cache
def _usual_rows(count: int) -> re.Pattern:
    return re.compile(rf"(?:[ \t]*[A-Za-z].*\n){{{count}}}")


def frame_at(text: str, file: str, place: Place, before: Place | None = None) -> tuple[FrameLines, Place] | None:
    """The next frame and the place after it, unless the file ends first. `before` is the last frame's place."""
    lines = lines_from(text, file, *place)
    filled = ((at, line) for at, line in lines if content(line) not in ("", _ORCA_DIVIDER))
    if not (start := next(filled, (0, None))[1]):
        return None
    if not (match := _COUNT.fullmatch(content(start))):
        raise _no_count(start, before and frame_at(text, file, before))
    count, (_, title) = int(match[1]), next(lines, (0, start._replace(text="")))
    if count == 0:
        raise start.error("the frame has no atoms. Correct the count.")
    rows = list(islice(filled, min(count, 5 * MAX_ATOMS)))
    found = next((i for i, (_, row) in enumerate(rows) if _COUNT.fullmatch(content(row))), len(rows))
    if found > MAX_ATOMS:
        raise InputError(f"{file} has {count:,} atoms; the limit is {MAX_ATOMS:,}. Use a smaller structure.")
    if found < count:
        remedy = "Correct the count, or restore the file if it was cut short."
        if found == count - 1 and _is_atom(title):
            remedy = f"Line {title.row} is the title, whatever it holds: add a title line above it."
        raise start.error(f"{count} atoms are announced but {found} follow. {remedy}")
    footer = list(islice(filled, _QM9_FOOTER)) if _QM9_TITLE.match(title.text) else []
    at, last = footer[-1] if footer and footer[-1][1].text.startswith("InChI=") else rows[-1]
    return FrameLines(title, [row for _, row in rows]), (text.find("\n", at) + 1 or len(text) + 1, last.row + 1)


def _no_count(line: Line, before: tuple[FrameLines, Place] | None) -> InputError:
    if before and line.text.upper().startswith("VEC1"):
        return line.error("VEC lines make the structure periodic. Remove them to treat it as isolated.")
    if before and _is_atom(line):
        return line.error(f"there are more atoms than the {len(before[0].rows)} announced. Correct the count.")
    remedy = "Remove this line, or start it with #." if before else "Put the count and a title line first."
    return line.error(f"expected the number of atoms, not {shown(line.text)}. {remedy}")


def content(line: Line) -> str:
    return re.split(r"[#!]|//", line.text, maxsplit=1)[0].strip()


def words_of(line: Line) -> list[str]:
    text = content(line).replace("*^", "e")  # QM9 has Mathematica's exponents
    if '"' in text:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', text)]
    # A comma between digits may be a decimal comma, so it separates only where there are no spaces to do so.
    words = [word for word in re.split(r"\s*;\s*|,?\s+", text) if word]
    return text.split(",") if len(words) == 1 and text.count(",") == 3 else words


def _is_atom(line: Line) -> bool:
    words = words_of(line)
    if len(words) < 4 or not all(map(is_number, words[1:4])):
        return False
    try:
        line.nuclide(words[0])
    except InputError:
        return False
    return True
