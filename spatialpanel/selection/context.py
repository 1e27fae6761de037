"""The caller's variables, in a form that can be sent to another process."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from spatialpanel.formula.kept import Kept
from spatialpanel.formula.syntax import Node, parse


class PortableContext(Mapping[str, Any]):
    """Only those that the formula names. One that does not pickle fails only when it is used."""

    def __init__(self, formula: str, context: Mapping[str, Any]) -> None:
        names = _names(formula)
        self._kept = {name: Kept(context[name], name) for name in names if name in context}

    def __getitem__(self, name: str) -> Any:
        return self._kept[name].get()

    def __iter__(self) -> Iterator[str]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)


def _names(formula: str) -> set[str]:
    """The names that the formula could look up."""
    pending = [node for node in vars(parse(formula)).values() if isinstance(node, Node)]
    names = set()
    while pending:
        node = pending.pop()
        pending += node.args[1:] if node.function == "W" else node.args
        if node.kind in ("name", "quoted"):
            parts = node.value.split(".")
            names |= {".".join(parts[: j + 1]) for j in range(len(parts))}
    return names
