"""Save a fit of each family as a test fixture, with what it gives.

Run it for a new format or family. Files and entries that exist are left alone: they stand for what
users have stored.
"""

import json
import sys
from pathlib import Path

from spatialpanel.storage import archive, records

TESTS = Path(__file__).parent.parent / "tests"


def rounded(readings: dict[str, list[object]]) -> dict[str, list[object]]:
    return {
        name: [float(f"{v:.8g}") if isinstance(v, float) else v for v in values]
        for name, values in readings.items()
    }


def main() -> None:
    sys.path.insert(0, str(TESTS))
    from storage.gallery import CASES, as_plain, quietly, readings

    folder = TESTS / "storage" / "saved" / str(archive.VERSION)
    folder.mkdir(parents=True, exist_ok=True)
    listing = folder / "expected.json"
    known = json.loads(listing.read_text()) if listing.exists() else {"fields": {}, "readings": {}}
    for tag in records.PLACES:
        known["fields"].setdefault(tag, list(records.arguments(tag)))
    for case, fit in CASES.items():
        if (name := case.replace(" ", "-")) not in known["readings"]:
            res = quietly(fit)
            res.save(folder / f"{name}.spanel")
            known["readings"][name] = rounded(as_plain(readings(res)))
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in entries.items())
        + "\n}"
        for part, entries in known.items()
    ]
    listing.write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    main()
