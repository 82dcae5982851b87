"""For each rule, connections that should match it and connections that narrowly miss."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .messages import Dialogue, dialogue
from .rules import Pattern, Rule, parse

KINDS = {
    "plain": "made to match",
    "split": "the same, in segments of 16 bytes",
    "byte": "one byte of the longest content changed",
    "case": "the case of the longest content swapped",
    "place": "a content one byte past its depth or within",
    "negated": "a negated content added",
}


@dataclass
class Case:
    rule: Rule
    kind: str
    turns: Dialogue

    @property
    def segment_len(self) -> int:
        return 16 if self.kind == "split" else 1400


def with_value(patterns: list[Pattern], old: bytes, new: bytes) -> list[Pattern]:
    return [replace(pattern, value=pattern.value.replace(old, new)) for pattern in patterns]


def variants(rule: Rule) -> Iterator[tuple[str, list[Pattern]]]:
    patterns = rule.patterns
    yield "plain", patterns
    if rule.protocol == "tcp":
        yield "split", patterns
    contents = [pattern for pattern in patterns if pattern.kind == "content"]
    if wanted := [content for content in contents if not content.is_negated]:
        value = max((content.value for content in wanted), key=len)
        # The last letter or digit is the least likely to be in a header's name.
        at = max((at for at in range(len(value)) if value[at : at + 1].isalnum()), default=0)
        yield "byte", with_value(patterns, value, value[:at] + (b"y" if value[at] in b"zZ" else b"z") + value[at + 1 :])
        if value.swapcase() != value:
            yield "case", with_value(patterns, value, value.swapcase())
    if bounded := next((content for content in wanted if content.span is not None), None):
        padding = b"q" * ((bounded.span or 0) - len(bounded.value) + 1)
        yield "place", [replace(it, value=padding + it.value) if it is bounded else it for it in patterns]
    if negated := next((content for content in contents if content.is_negated), None):
        yield "negated", [replace(it, is_negated=False) if it is negated else it for it in patterns]


def missing_setters(rules: list[Rule]) -> list[Rule]:
    """A rule to set each flowbit that these test and do not set by themselves."""
    bits = {bit for rule in rules for bit in rule.bits("isset")} - {bit for it in rules if not it.bits("isset") for bit in it.bits("set")}
    text = 'alert tcp any any -> any any (msg:"Setter"; flow:to_server; content:"/set/{0}/"; http_uri; flowbits:set,{0}; sid:{1};)'
    return [parse(text.format(bit, sid)) for sid, bit in enumerate(sorted(bits), 1)]


def cases(rules: list[Rule]) -> Iterator[Case]:
    setters = {bit: rule for rule in reversed(rules + missing_setters(rules)) if not rule.bits("isset") for bit in rule.bits("set")}
    for rule in rules:
        first = [turn for bit in rule.bits("isset") if bit in setters for turn in dialogue(setters[bit], setters[bit].patterns)]
        for kind, patterns in variants(rule):
            yield Case(rule, kind, first + dialogue(rule, patterns))
