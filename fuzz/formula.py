"""Fuzz the formula compiler: only SpatialPanelError may come out.

Usage: python fuzz/formula.py parse|tokens|grammar [libFuzzer options such as -max_total_time=60]

Needs atheris. ``parse`` gives arbitrary text to the parser, which evaluates nothing. The other
two compile, predict and differentiate formulas whose words all come from the lists below, so no
input can name a module or an attribute: ``tokens`` strings words together at random, and
``grammar`` nests them into formulas that parse. A slow input or a large allocation is a failure.
"""

import pickle
import sys
import warnings
from contextlib import suppress

import atheris
import numpy as np
import pandas as pd

with atheris.instrument_imports(include=["spatialpanel"]):
    from spatialpanel.errors import SpatialPanelError, SpatialPanelWarning
    from spatialpanel.formula import build_design
    from spatialpanel.formula.syntax import parse

COLUMNS = ["x", "z", "y", "g", "flag", "gappy", "count", "id", "year", "day", "text", "`a b`", "."]
CONSTANTS = ["0", "1", "2", "3", "0.5", "1e300", "TRUE", "NULL", "'p'", "trade", "Sum", "vector"]
FUNCTIONS = ["W", "lag", "lead", "diff", "between", "I", "C", "factor", "relevel", "c", "Q"]
FUNCTIONS += ["log", "sqrt", "exp", "round", "pmin", "ifelse", "is.na", "as.numeric", "mean", "sd"]
FUNCTIONS += ["poly", "scale", "center", "bs", "cr", "Treatment", "twice", "fe", "re", "trend"]
KEYWORDS = ["df=", "raw=", "k=", "levels=", "knots=", "spatial=", "x="]
SIGNS = ["+", "-", "*", "/", ":", "^", "%in%", "%%", ">", "==", "&", "|"]
WORDS = [*COLUMNS, *CONSTANTS, *(f + "(" for f in FUNCTIONS), *KEYWORDS, *SIGNS, *"~!,()))[]{}"]
EFFECTS = ["", "", "| fe(id)", "| fe(id, g:year)", "| re(g/id) + trend(flag)", "| x ~ z + lag(g)"]


def panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.tile(np.arange(4), 5), "year": np.repeat(np.arange(5), 4)})
    for name in ("x", "z", "y", "gappy", "a b"):
        data[name] = rng.uniform(0.5, 3, 20)
    return data.assign(
        g=rng.choice(["p", "q", "r"], 20),
        flag=data["x"] > 2,
        gappy=data["gappy"].mask(data["z"] > 2.5),
        count=rng.integers(-1, 3, 20),
        day=pd.to_datetime(data["year"], unit="D"),
        text=data["z"].astype(str),
    ).drop(9)


DATA, W = panel(), (1 - np.eye(4)) / 3
CONTEXT = {"vector": np.arange(len(DATA)), "twice": lambda column: column + column}


def compile_and_use(formula):
    with suppress(SpatialPanelError):
        design = build_design(
            formula, DATA, W, index=("id", "year"), W_named={"trade": 2 * W}, context=CONTEXT
        )
        assert design.X.shape == (len(design.y), len(design.columns)), formula
        assert np.isfinite(design.X).all() and np.isfinite(design.y).all(), formula
        pickle.dumps(design)
        for variable in sorted({v for column in design.columns for v in column.variables})[:2]:
            with suppress(SpatialPanelError):
                for change in design.derivatives(variable).values():
                    assert change.shape == design.X.shape and np.isfinite(change).all(), formula
        again = design.recipe.apply(DATA)
        assert again.columns == design.columns, formula
        if again.X.shape == design.X.shape:
            assert np.allclose(again.X, design.X), formula


def expression(choices, depth=0):
    def pick(options):
        return options[next(choices, 0) % len(options)]

    form = pick(["column", "call", "call", "sign", "sign", "constant", "group"])
    if form == "column" or depth > 5:
        return pick(COLUMNS[:2] * 6 + COLUMNS)  # Mostly numbers, or few formulas would compile.
    if form == "constant":
        return pick(CONSTANTS)
    first = expression(choices, depth + 1)
    if form == "sign":
        return f"{first} {pick(SIGNS)} {expression(choices, depth + 1)}"
    if form == "group":
        return pick(["({})", "-{}", "(!{})", "{{{}}}", "[{}]"]).format(first)
    others = [
        pick(["", "", "", "", *KEYWORDS]) + expression(choices, depth + 2)
        for _ in range(pick([0, 0, 0, 0, 0, 1, 1, 2]))
    ]
    return f"{pick(FUNCTIONS[:7] * 3 + FUNCTIONS)}({', '.join([first, *others])})"


def fuzz_parse(data):
    with suppress(SpatialPanelError):
        parse(data.decode("utf-8", "replace"))


def fuzz_tokens(data):
    compile_and_use("y ~ " + " ".join(WORDS[byte % len(WORDS)] for byte in data))


def fuzz_grammar(data):
    choices = iter(data)
    effects = EFFECTS[next(choices, 0) % len(EFFECTS)]
    response = expression(choices, 3) if next(choices, 0) > 200 else "y"
    compile_and_use(f"{response} ~ {expression(choices)} {effects}")


if __name__ == "__main__":
    targets = {"parse": fuzz_parse, "tokens": fuzz_tokens, "grammar": fuzz_grammar}
    if len(sys.argv) < 2 or sys.argv[1] not in targets:
        sys.exit(__doc__)
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", SpatialPanelWarning)
    limits = ["-timeout=10", "-rss_limit_mb=1500", "-max_len=400", "-len_control=0"]
    atheris.Setup([sys.argv[0], *limits, *sys.argv[2:]], targets[sys.argv[1]])
    atheris.Fuzz()
