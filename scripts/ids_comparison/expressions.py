"""Makes a short text that a regular expression matches. It takes first alternatives, and ignores assertions."""

import re

TOKEN = re.compile(
    rb"\\x[0-9a-fA-F]{1,2}|\\.|\[\^?\]?(?:\\.|[^\]])*\]|\((?:\?(?:P<\w+>|<?[=!]|[a-z]*:|P=))?|\{\d+,?\d*\}\??|[*+?][?+]?|.", re.DOTALL
)
CANDIDATES = b"a1 " + bytes(range(33, 256)) + bytes(range(32))


def sample(expression: bytes) -> bytes:
    return group(TOKEN.findall(expression)[::-1])


def group(tokens: list[bytes]) -> bytes:
    """Takes tokens from the end of the list, up to the parenthesis that closes this group."""
    alternatives: list[list[bytes]] = [[]]
    while tokens and (token := tokens.pop()) != b")":
        atoms = alternatives[-1]
        if token == b"|":
            alternatives.append([])
        elif token.startswith(b"("):
            inner = group(tokens)
            atoms.append(b"" if token.endswith((b"=", b"!")) else inner)
        elif count := re.match(rb"\{(\d+)", token):
            atoms[-1] *= int(count[1])
        elif token[:1] in b"*?":
            atoms[-1] = b""
        elif not token.startswith(b"+"):
            atoms.append(character(token))
    return b"".join(alternatives[0])


def character(token: bytes) -> bytes:
    if token in (b"^", b"$", rb"\b"):
        return b""
    if token.startswith(rb"\x"):
        return bytes.fromhex(token[2:].decode().zfill(2))
    found = re.search(token, CANDIDATES) if len(token) > 1 or token == b"." else None
    return found[0] if found else token
