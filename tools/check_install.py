"""Install the committed code as users do, each time in a clean environment outside the checkout.

python tools/check_install.py                  # a wheel, an sdist and a git URL
python tools/check_install.py oldest newest    # the tests, on each end of the dependencies
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ROUTES, ENDS = ("wheel", "sdist", "git"), ("oldest", "newest")
MAIN_JOB = """
import spatialpanel as sp
assert "site-packages" in sp.__file__, sp.__file__
produc = sp.datasets.load("produc")
res = sp.fit("log(gsp) ~ W(log(gsp)) + log(pcap) | fe(state, year)", produc.data, produc.W)
assert res.converged and 0 < res.params["lambda"] < 1
assert "Indirect" in sp.compare([res]).as_text()
assert len(sp.explore.moran("gsp", produc.data, produc.W, index=("state", "year"))) == 17
res.save("fit.spanel")
assert sp.load("fit.spanel").impacts().estimates.equals(res.impacts().estimates)
"""
VERSIONS = """
from importlib.metadata import version
print(*(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "formulaic")), sep=", ")
"""


def run(*command, cwd):
    subprocess.run(list(map(str, command)), cwd=cwd, check=True)


def environment(folder, name):
    """The interpreter of a new virtual environment."""
    run(sys.executable, "-m", "venv", name, cwd=folder)
    return folder / name / ("Scripts" if sys.platform == "win32" else "bin") / "python"


def install(python, *requirements, cwd):
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements, cwd=cwd)


@cache
def built(folder):
    """The sdist of a fresh clone, and the wheel made from that sdist."""
    run("git", "clone", "--quiet", ROOT, "clone", cwd=folder)
    python = environment(folder, "builder")
    install(python, "build", cwd=folder)
    run(python, "-m", "build", "--quiet", "--outdir", "dist", "clone", cwd=folder)
    (sdist,), (wheel,) = (list(folder.glob(f"dist/*.{end}")) for end in ("tar.gz", "whl"))
    source = folder / "clone"
    wanted = {
        path.relative_to(source).as_posix()
        for path in (source / "spatialpanel").rglob("*")
        if path.is_file() and path.suffix not in (".pyx", ".pxd", ".h")
    }
    with zipfile.ZipFile(wheel) as archive:
        if absent := wanted - set(archive.namelist()):
            sys.exit(f"The wheel lacks {', '.join(sorted(absent))}.")
    return {"sdist": sdist, "wheel": wheel}


def check_route(folder, route):
    python = environment(folder, route)
    install(python, f"git+{ROOT.as_uri()}" if route == "git" else built(folder)[route], cwd=folder)
    run(python, "-c", MAIN_JOB, cwd=folder)
    subprocess.run([python, "-m", "spatialpanel"], cwd=folder, check=True, capture_output=True)


def check_end(folder, end):
    """Run the tests on the installed wheel."""
    wheel, python, clone = built(folder)["wheel"], environment(folder, end), folder / "clone"
    declared = re.search(r"^dependencies = .*", (clone / "pyproject.toml").read_text(), re.M)[0]
    floors = [f"{name}=={floor}" for name, floor in re.findall(r'"(\w+)>=([\d.]+)"', declared)]
    floors.append("pyarrow<21")  # Later ones may need NumPy 2 without declaring it.
    install(python, f"{wheel}[test]", *(floors if end == "oldest" else []), cwd=folder)
    run(python, "-c", VERSIONS, cwd=folder)
    shutil.rmtree(clone / "spatialpanel", ignore_errors=True)  # so that it cannot be imported
    run(python, "-m", "pytest", "-q", "-n", "auto", cwd=clone)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(ROUTES + ENDS)}")
    checks = parser.parse_args().checks or ROUTES
    if unknown := set(checks) - {*ROUTES, *ENDS}:
        parser.error(f"unknown check: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as name:
        for check in checks:
            start = time.monotonic()
            (check_route if check in ROUTES else check_end)(Path(name), check)
            print(f"{check}: passed in {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
