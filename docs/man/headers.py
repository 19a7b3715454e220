"""Reads the public headers' documentation comments. docs/building.md gives their form."""

import re
from dataclasses import dataclass, field
from pathlib import Path

COMMENT = re.compile(r"^/\*\*\n(.*?)^ \*/\n", re.DOTALL | re.MULTILINE)
DECLARATION = re.compile(r"#define(?:.*\\\n)*.*|typedef [^;{]*\{(?s:.*?)\n\}[^;]*;|[^;{]*;")
TITLE = re.compile(r"(\w+) - (\S.*)")
ERROR = re.compile(r"  (-[A-Z][A-Z0-9_]*) +(\S.*)")
TYPEDEF = re.compile(r"^typedef [^;{]*?(\w+)\([^;{]*\);", re.MULTILINE)
MACRO = re.compile(r"^#define (SFIBER_\w+)\(", re.MULTILINE)


class CommentError(Exception):
    """A comment that is not in the agreed form."""


@dataclass
class Entry:
    """One documented function, struct or macro."""

    name: str
    summary: str
    declaration: str
    description: list[str] = field(default_factory=list)
    returns: list[str] = field(default_factory=list)
    errors: list[tuple[str, str]] = field(default_factory=list)

    def is_struct(self) -> bool:
        return self.declaration.startswith("typedef")

    def text(self) -> str:
        return "\n".join([*self.description, *self.returns, *(why for _, why in self.errors)])


@dataclass
class Header:
    name: str
    topic: str
    entries: list[Entry]
    function_types: dict[str, str]
    macros: list[str]


def parse_errors(lines: list[str]) -> list[tuple[str, str]]:
    errors: list[tuple[str, str]] = []
    for line in lines:
        if match := ERROR.fullmatch(line):
            errors.append((match[1], match[2]))
        elif errors and line.startswith("   "):
            code, why = errors.pop()
            errors.append((code, f"{why} {line.strip()}"))
        else:
            raise CommentError(f"expected '  -ECODE  Reason.', found '{line}'")
    return errors


def parse_entry(comment: str, following_code: str) -> Entry:
    text = re.sub(r"^ \* ?", "", comment, flags=re.MULTILINE).strip()
    first, *paragraphs = re.split(r"\n{2,}", text)
    title = TITLE.fullmatch(first.replace("\n", " "))
    if not title:
        raise CommentError("the comment must open with 'name - summary'")
    declaration = DECLARATION.match(following_code)
    if not declaration or not re.search(rf"\b{title[1]}\b", declaration[0]):
        raise CommentError(f"the comment is not followed by the declaration of {title[1]}")

    entry = Entry(title[1], title[2], declaration[0])
    for paragraph in paragraphs:
        if paragraph.startswith("Errors:\n"):
            entry.errors = parse_errors(paragraph.splitlines()[1:])
        elif paragraph.startswith("Returns: "):
            result = paragraph.removeprefix("Returns: ")
            entry.returns.append(result[0].upper() + result[1:]
                                 if re.match(r"[a-z]+\b(?!\()", result) else result)
        else:
            entry.description.append(paragraph)
    return entry


def read_header(path: Path) -> Header:
    text = path.read_text()
    topic = re.match(r"/\*[\s*]*(.*?\.)\s", text, re.DOTALL)
    if not topic:
        raise CommentError(f"{path}:1: a header opens with a sentence that gives its topic")
    entries = []
    for comment in COMMENT.finditer(text):
        try:
            entries.append(parse_entry(comment[1], text[comment.end():]))
        except CommentError as error:
            line = text.count("\n", 0, comment.start()) + 1
            raise CommentError(f"{path}:{line}: {error}") from None
    function_types = {match[1]: match[0] for match in TYPEDEF.finditer(text)}
    return Header(f"sfiber/{path.name}", topic[1].replace("\n *", ""), entries, function_types,
                  MACRO.findall(text))
