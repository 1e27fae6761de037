"""Compile the Cython kernels; everything else is declared in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("SPATIALPANEL_BOUNDSCHECK") == "1"
# SPATIALPANEL_KERNELS=name,name rebuilds only those kernels while you work on them.
ONLY = os.environ.get("SPATIALPANEL_KERNELS", "").split(",")

# Without debugging information the kernels compile a third faster.
FLAGS = [] if sys.platform == "win32" else ["-O1"] if CHECKED else ["-O3", "-g0"]

extensions = [
    Extension(
        f"spatialpanel._core.{source.stem}",
        [source.as_posix()],
        include_dirs=["spatialpanel/_core"],
        depends=["spatialpanel/_core/lanes.h"],
        extra_compile_args=FLAGS,
    )
    for source in sorted(Path("spatialpanel/_core").glob("*.pyx"))
    if ONLY == [""] or source.stem in ONLY
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
