"""The syntax that SPARC's .inpt and .ion files share: `KEYWORD: values`, which may run on over further lines."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypeVar

from dasksparc.errors import InputError, suggestion
from dasksparc.inputs import keywords
from dasksparc.inputs.lines import Line, shown, split_lines

T = TypeVar("T")

_KEYWORD = re.compile(r"([A-Za-z_]\w*)\s*([:=]?)\s*(.*)", re.DOTALL)
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|#.*|(?:^|\s)!.*""")


@dataclass(frozen=True)
class Entry:
    """A keyword in capitals, its line, and the lines of values that belong to it, without comments."""

    key: str
    line: Line
    rows: list[Line]

    def error(self, message: str) -> InputError:
        return self.line.error(message)

    def __str__(self) -> str:
        return f"{self.key}: {' '.join(word for row in self.rows for word in row.text.split())[:60]}"

    def _words(self, count: int) -> list[tuple[Line, str]]:
        words = [(row, word) for row in self.rows for word in row.text.split()]
        if len(words) != count:
            remedy = "Supply what is missing." if len(words) < count else "Give no units, and start comments with #."
            raise self.error(f"{self.key} takes {count} value{'s' * (count > 1)}, not {len(words)}. {remedy}")
        return words

    def words(self, count: int) -> list[str]:
        return [word for _, word in self._words(count)]

    def numbers(self, count: int) -> list[float]:
        return [row.number(word, self.key) for row, word in self._words(count)]

    def integers(self, count: int) -> list[int]:
        return [row.integer(word, self.key) for row, word in self._words(count)]

    def number(self) -> float:
        return self.numbers(1)[0]

    def integer(self) -> int:
        return self.integers(1)[0]

    def positives(self, count: int) -> list[float]:
        values = self.numbers(count)
        if min(values) <= 0:
            raise self.error(f"{self.key} must be above zero, not {min(values):g}. Correct it.")
        if not 1e-30 < min(values) <= max(values) < 1e30:
            raise self.error(f"{self} is far outside any usable range. Correct it.")
        return values

    def positive(self) -> float:
        return self.positives(1)[0]

    def at_least(self, least: int) -> int:
        if (value := self.integer()) < least:
            raise self.error(f"{self.key} must be at least {least}, not {value}. Correct it.")
        return value

    def choice(self, options: Mapping[str, T], lacking: Mapping[str, str] | None = None) -> T:
        """The option that this entry names. `lacking` describes those that SPARC has and dasksparc has not."""
        word = self.words(1)[0].strip("\"'")
        name = word.upper()
        if name in options:
            return options[name]
        remedy = f"Use {' or '.join(options)}."
        if lacking and name in lacking:
            raise self.refusal(lacking[name], remedy)
        raise self.error(f"{self.key} has no option {shown(word)}.{suggestion(word, options)} {remedy}")

    def refusal(self, physics: str, remedy: str) -> InputError:
        return self.error(f"{str(self).rstrip(': ')} asks for {physics}, which dasksparc lacks. {remedy}")


def parse_entries(text: str, file: str, known: Collection[str]) -> list[Entry]:
    entries: list[Entry] = []
    for line in split_lines(text, file):
        content = _COMMENT.sub(lambda match: match[1] or "", line.text).strip()
        if not content:
            continue
        match = _KEYWORD.fullmatch(content)
        if match and (key := match[1].upper()) in known:
            if (second := re.search(r"(\w+):", match[3])) and second[1].upper() in known:
                raise line.error(f"{key} and {second[1]} share a line. Give each its own.")
            entries.append(Entry(key, line, [line._replace(text=match[3])] if match[3] else []))
        elif entries and (re.match(r"[-+−.\d]", content) or not (entries[-1].rows or (match and match[2]))):
            entries[-1].rows.append(line._replace(text=content))
        elif match:
            other = ".ion" if key in keywords.ION else ".inpt" if key in keywords.INPT else ""
            hint = other and f" It belongs in the {other} file."
            remedy = hint or suggestion(match[1], known) or " Remove the line, or start it with #."
            raise line.error(f"{shown(match[1])} is not a SPARC keyword for this file.{remedy}")
        else:
            raise line.error(f"expected KEYWORD: value, not {shown(content)}. Remove the line, or start it with #.")
    if not entries:
        raise InputError(f"{file} is empty, or holds only comments. Restore it.")
    return entries
