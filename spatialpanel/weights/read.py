"""Reading weights files."""

from pathlib import Path

from spatialpanel.weights.core import Weights
from spatialpanel.weights.labels import labels_from_text
from spatialpanel.weights.matrices import from_links


def read_weights(path: str | Path) -> Weights:
    """Read a GAL file."""
    tokens = iter(Path(path).read_text().partition("\n")[2].split())
    neighbours = {unit: [next(tokens) for _ in range(int(next(tokens)))] for unit in tokens}
    place = {unit: i for i, unit in enumerate(neighbours)}
    links = [(place[a], place[b]) for a, others in neighbours.items() for b in others]
    return Weights(from_links(len(place), *zip(*links, strict=True)), labels_from_text(place))
