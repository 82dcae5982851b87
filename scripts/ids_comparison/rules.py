"""Reads as much of a Snort 2 rule as is needed to make traffic for it."""

import re
from dataclasses import dataclass, field

PCRE_BUFFERS = {"U": "uri", "I": "uri", "H": "header", "D": "header", "M": "method", "C": "cookie", "K": "cookie", "P": "client_body"}
JUMP = 64
"""The number that each `byte_jump` is given to read."""


@dataclass
class Pattern:
    kind: str
    """The name of its option."""
    value: bytes
    buffer: str
    is_negated: bool = False
    is_relative: bool = False
    skip: int = 0
    span: int | None = None
    flags: str = ""


@dataclass
class Rule:
    text: str
    protocol: str
    ends: list[tuple[str, str]]
    """The addresses and ports of the source, and of the destination."""
    options: list[tuple[str, str]]
    patterns: list[Pattern] = field(default_factory=list)

    def values(self, name: str) -> list[str]:
        return [value for option, value in self.options if option == name]

    @property
    def sid(self) -> int:
        return int(self.values("sid")[0])

    @property
    def is_from_server(self) -> bool:
        flow = ",".join(self.values("flow"))
        names_source_port = self.ends[0][1] != "any" and self.ends[1][1] == "any"
        return bool(re.search("to_client|from_server", flow)) or (names_source_port and not re.search("to_server|from_client", flow))

    def bits(self, verb: str) -> list[str]:
        return [words[1] for value in self.values("flowbits") if (words := re.split(r"\s*,\s*", value))[0] == verb]


def content_bytes(text: str) -> bytes:
    def piece(match: re.Match[str]) -> str:
        return match[1] or bytes.fromhex(match[2].replace(" ", "")).decode("latin-1")

    return re.sub(r"\\(.)|\|([^|]*)\|", piece, text).encode("latin-1")


def parse(text: str) -> Rule:
    header, rest = text.split("(", 1)
    _, protocol, source, source_port, _, destination, destination_port = header.split()
    options = re.findall(r'\s*(\w+)\s*(?::\s*((?:"(?:\\.|[^"\\])*"|\\.|[^;])*))?;', rest)
    rule = Rule(text, protocol, [(source, source_port), (destination, destination_port)], options)
    buffer = "payload"
    for name, value in options:
        is_negated, quoted = value.startswith("!"), value.lstrip("! ").strip()[1:-1]
        if name in ("file_data", "pkt_data"):
            buffer = "file" if name == "file_data" else "payload"
        elif name in ("content", "uricontent"):
            rule.patterns.append(Pattern("content", content_bytes(quoted), buffer if name == "content" else "uri", is_negated))
        elif name == "pcre":
            expression, flags = quoted[1:].rsplit("/", 1)
            named = next((PCRE_BUFFERS[flag] for flag in flags if flag in PCRE_BUFFERS), buffer)
            rule.patterns.append(Pattern("pcre", expression.encode("latin-1"), named, is_negated, "R" in flags, flags=flags))
        elif name == "isdataat":
            rule.patterns.append(Pattern("isdataat", b"", buffer, is_negated, "relative" in value, int(value.lstrip("!").split(",")[0])))
        elif name in ("byte_test", "byte_jump"):
            rule.patterns.append(number_field(name, [word.strip() for word in value.split(",")], buffer))
        elif name.startswith("http_") or name in ("offset", "depth", "distance", "within"):
            modify([pattern for pattern in rule.patterns if pattern.kind == "content"][-1], name, value)
    return rule


def number_field(name: str, words: list[str], buffer: str) -> Pattern:
    length, number, skip = int(words[0]), JUMP, words[1]
    if name == "byte_test":
        number, skip = int(words[2], 0) + {">": 1, "<": -1, "!": 1, "!=": 1}.get(words[1], 0), words[3]
        number *= words[1] != "!&"
    value = b"%0*d" % (length, number) if "string" in words else number.to_bytes(length, "little" if "little" in words else "big")
    return Pattern(name, value, buffer, is_relative="relative" in words, skip=int(skip))


def modify(content: Pattern, name: str, value: str) -> None:
    content.is_relative |= name in ("distance", "within")
    if name in ("offset", "distance"):
        content.skip = int(value)
    elif name in ("depth", "within"):
        content.span = int(value)
    else:
        content.buffer = name.removeprefix("http_").removeprefix("raw_")
