"""Lays out a rule's patterns in their buffers, and puts those in an HTTP message, a mail or a bare payload."""

import base64
import re
from urllib.parse import quote_from_bytes

from .expressions import sample
from .rules import JUMP, Pattern, Rule

FILLER = b"q"
REQUEST = b"GET / HTTP/1.1\r\nHost: example.org\r\n\r\n"
RESPONSE = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"

Dialogue = list[tuple[bool, bytes]]
"""Each turn says whether the server sends it."""


def runs(patterns: list[Pattern]) -> list[tuple[Pattern, bytes]]:
    """The text of each run of patterns that are relative to each other, with its first pattern."""
    made: list[tuple[Pattern, bytearray]] = []
    cursor = 0
    for pattern in (pattern for pattern in patterns if not pattern.is_negated):
        if not (made and pattern.is_relative):
            made.append((pattern, bytearray()))
            cursor = 0
        text, at = made[-1][1], max(cursor + pattern.skip, 0)
        value = sample(pattern.value) if pattern.kind == "pcre" else pattern.value
        text += FILLER * (at + (pattern.kind == "isdataat") - len(text))
        text[at : at + len(value)] = value
        if pattern.kind == "byte_jump":
            cursor = at + len(value) + JUMP
        elif pattern.kind in ("content", "pcre"):
            cursor = at + len(value)
    return [(first, bytes(text)) for first, text in made]


def is_anchored(first: Pattern) -> bool:
    if first.kind == "pcre":
        return first.value.startswith(b"^") and "m" not in first.flags
    return first.span is not None or first.skip > 0 or first.is_relative


def distinct(made: list[tuple[Pattern, bytes]]) -> list[tuple[Pattern, bytes]]:
    """Leaves out a run that a longer one contains, such as a content that an expression repeats."""

    def is_repeated(text: bytes) -> bool:
        return any(text.strip(b"\r\n") in other and len(other) > len(text.strip(b"\r\n")) for _, other in made if other != text)

    kept = {text: first for first, text in made if is_anchored(first) or first.kind == "pcre" or not is_repeated(text)}
    return [(first, text) for text, first in kept.items()]


def lay_out(patterns: list[Pattern]) -> bytes:
    buffer = bytearray()
    for first, text in sorted(distinct(runs(patterns)), key=lambda run: (not is_anchored(run[0]), run[0].value.endswith(b"$"))):
        if is_anchored(first) and not (first.skip == 0 and len(buffer) + len(first.value) <= (first.span or 0)):
            buffer += FILLER * (first.skip - len(buffer))
            buffer[first.skip : len(text)] = text[first.skip :]
        else:
            buffer += b"\r\n" * (first.value.startswith(b"^") and bool(buffer)) + text
    return bytes(buffer)


def header_lines(patterns: list[Pattern]) -> list[bytes]:
    lines = [line for _, text in distinct(runs(patterns)) for line in re.split(rb"[\r\n]+", text) if line]
    lines = [line + FILLER if line.endswith(b" ") else line + b" q" if line.endswith(b":") else line for line in lines]
    return [line if re.match(rb"[\w-]+:", line) else b"X-%d: q%s" % (number, line) for number, line in enumerate(lines)]


def http_message(rule: Rule, of: dict[str, list[Pattern]]) -> bytes:
    lines = header_lines(of.get("header", []))
    text = {name: lay_out(patterns) for name, patterns in of.items()}
    body = text.get("file" if rule.is_from_server else "client_body", b"")
    if rule.is_from_server:
        first = b"HTTP/1.1 %s %s" % (text.get("stat_code") or b"200", text.get("stat_msg") or b"OK")
        body += text.get("payload", b"")
    else:
        uri = b"/" + text.get("uri", b"").removeprefix(b"/")
        for bound in rule.values("urilen"):
            uri = uri.ljust(int(re.findall(r"\d+", bound)[0]) + (">" in bound) if not bound.startswith("<") else 0, FILLER)
        uri = quote_from_bytes(uri, bytes(range(33, 127))).encode()
        first = b"%s %s HTTP/1.1" % (text.get("method", b"").strip() or (b"POST" if body else b"GET"), uri)
        lines += header_lines(of.get("payload", []))
        lines += [] if any(line.lower().startswith(b"host:") for line in lines) else [b"Host: example.org"]
    if "cookie" in text:
        lines.append((b"Set-Cookie: " if rule.is_from_server else b"Cookie: ") + text["cookie"])
    if (body or rule.is_from_server) and not any(line.lower().startswith(b"content-length:") for line in lines):
        lines.append(b"Content-Length: %d" % len(body))
    return b"\r\n".join([first, b"X-First: q", *lines, b"", body])


def mail(attachment: bytes, other: bytes) -> Dialogue:
    message = (
        b'Subject: q\r\nMIME-Version: 1.0\r\nContent-Type: multipart/mixed; boundary="b"\r\n\r\n--b\r\n\r\n%s\r\n--b\r\n'
        b'Content-Disposition: attachment; filename="q"\r\nContent-Transfer-Encoding: base64\r\n\r\n%s--b--\r\n.\r\n'
    ) % (other, base64.encodebytes(attachment).replace(b"\n", b"\r\n"))
    commands = [b"EHLO q\r\n", b"MAIL FROM:<a@example.org>\r\n", b"RCPT TO:<b@example.org>\r\n", b"DATA\r\n", message]
    replies = [b"354 go\r\n" if command == b"DATA\r\n" else b"250 ok\r\n" for command in commands]
    return [(True, b"220 q ESMTP\r\n"), *(turn for command, reply in zip(commands, replies) for turn in [(False, command), (True, reply)])]


def dialogue(rule: Rule, patterns: list[Pattern]) -> Dialogue:
    of = {pattern.buffer: [other for other in patterns if other.buffer == pattern.buffer] for pattern in patterns}
    if "file" in of and not rule.is_from_server:
        return mail(lay_out(of["file"]), lay_out(of.get("payload", [])))
    if set(of) - {"payload"} or rule.values("urilen"):
        message = http_message(rule, of)
        return [(False, REQUEST), (True, message)] if rule.is_from_server else [(False, message), (True, RESPONSE)]
    payload = lay_out(patterns)
    for bound in rule.values("dsize"):
        payload = payload.ljust(int(re.findall(r"\d+", bound)[0]) + (">" in bound) if not bound.startswith("<") else 0, FILLER)
    return [(rule.is_from_server, payload or FILLER)]
