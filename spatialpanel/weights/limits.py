"""Sizes past which weights are refused, before anything is allocated."""

from spatialpanel.errors import WeightsError

MAX_UNITS = 20_000_000
MAX_LINKS = 50_000_000
MAX_DENSE_UNITS = 7_000


def check_units(n: int, source: str) -> None:
    """Refuse more than ``MAX_UNITS`` units; ``source`` is a phrase such as "Line 1 declares"."""
    if n > MAX_UNITS:
        raise WeightsError(f"{source} {n:,} units; the limit is {MAX_UNITS:,}.")


def check_links(links: float, advice: str) -> None:
    """Refuse to build more than ``MAX_LINKS`` links."""
    if links > MAX_LINKS:
        raise WeightsError(
            f"These weights would have about {links:,.0f} links; the limit is {MAX_LINKS:,}. "
            + advice
        )


def check_dense(n: int, advice: str) -> None:
    """Refuse to lay out a full n × n table for more than ``MAX_DENSE_UNITS`` units."""
    if n > MAX_DENSE_UNITS:
        raise WeightsError(
            f"A full matrix of {n:,} units has {n * n:,} cells; the limit is "
            f"{MAX_DENSE_UNITS:,} units. {advice}"
        )
