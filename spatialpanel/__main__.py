"""``python -m spatialpanel``: fit the Produc example, or a formula on the given files."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import spatialpanel as sp
from spatialpanel.files import read_table

EXAMPLE = "log(gsp) ~ W(log(gsp)) + log(pcap) + log(pc) + log(emp) + unemp | fe(state, year)"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m spatialpanel",
        description="Fit a spatial panel model and print its summary and impacts. Without "
        "arguments, fit a spatial lag model to the bundled Produc panel.",
    )
    parser.add_argument("formula", nargs="?", help='such as "y ~ W(y) + x | fe(unit, time)"')
    parser.add_argument("data", nargs="?", help="a long table: text, Excel, Stata or Parquet")
    parser.add_argument("weights", nargs="?", help="a weights file that sp.read_weights reads")
    model = parser.add_argument_group("model")
    model.add_argument("--index", nargs="+", metavar="COLUMN", help="the unit and time columns")
    model.add_argument(
        "--standardize",
        choices=("row", "spectral", "minmax", "none"),
        help="how to scale the weights (default: use them as the file has them)",
    )
    model.add_argument("--error", help="sar, sma, sec, ar1, or a sum such as sar+ar1")
    model.add_argument("--method", default="ml", help="ml (default), gm, gmm or bayes")
    model.add_argument("--correction", default="auto", help="auto (default) or none")
    model.add_argument("--vcov", default="classical", help="qml, robust, cluster or driscoll-kraay")
    model.add_argument("--logdet", default="auto", help="eigen, cholesky, lu, chebyshev or mc")
    for flag, file in (("--data-option", "data"), ("--weights-option", "weights")):
        parser.add_argument(
            flag,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help=f"settle how the {file} file is read, such as encoding=cp1250",
        )
    return parser


def _options(pairs: Sequence[str], reader: Any) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for pair in pairs:
        name, _, value = pair.partition("=")
        sp.errors.check_option("option", name, reader.__kwdefaults__)
        options[name] = {"true": True, "false": False}.get(value.lower(), value)
    return options


def _run(given: argparse.Namespace) -> None:
    if given.data is None:
        example = sp.datasets.load("produc")
        data, W, index = example.data, example.W, given.index or ("state", "year")
    else:
        data, W, index = (
            read_table(given.data, **_options(given.data_option, read_table)),
            None,
            given.index,
        )
        if given.weights is not None:
            W = sp.read_weights(given.weights, **_options(given.weights_option, sp.read_weights))
    if W is not None and given.standardize not in (None, "none"):
        W = W.standardize(given.standardize)
    elif W is not None and given.standardize is None and not W.row_standardized:
        print("The weights are used as given; --standardize row scales them.", file=sys.stderr)
    result = sp.fit(
        given.formula or EXAMPLE,
        data,
        W,
        index=index,
        error=given.error,
        method=given.method,
        correction=given.correction,
        vcov=given.vcov,
        logdet=given.logdet,
        context={},
    )
    print(result.summary(), end="\n\n")
    try:
        print(result.impacts())
    except sp.ModelError as reason:
        print(f"No impacts: {reason}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command; bad input gives a message and the exit status 2."""
    given = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", sp.SpatialPanelWarning)
        warnings.showwarning = lambda message, *_, **__: print("warning:", message, file=sys.stderr)
        try:
            _run(given)
            sys.stdout.flush()
        except sp.SpatialPanelError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except BrokenPipeError:  # The reader, such as head, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
