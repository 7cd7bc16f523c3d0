# SPDX-License-Identifier: MPL-2.0
"""Checks `rust-version` against the output of `cargo metadata`, which it reads from stdin.

Clippy checks the project's own use of the standard library against the same version.
"""

import json
import pathlib
import sys


def parse(version: str | None) -> tuple[int, ...]:
    """Returns the major and minor numbers of a version."""
    return tuple(int(part) for part in (version or "1.0").split(".")[:2])


def main() -> None:
    """Exits with a message if a dependency or Meson disagrees with the stated version."""
    packages = json.load(sys.stdin)["packages"]
    plugin = next(item for item in packages if item["name"] == "gst-plugin-rtppro")
    stated = plugin["rust_version"]
    dependencies = [item for item in packages if item["source"]]
    newest = max(dependencies, key=lambda item: parse(item["rust_version"]))
    if parse(newest["rust_version"]) != parse(stated):
        name, needed = newest["name"], newest["rust_version"]
        sys.exit(f"rust-version is {stated}, but {name} makes the minimum {needed}")
    if (
        f"'cargo', version: '>= {stated}'"
        not in pathlib.Path("meson.build").read_text()
    ):
        sys.exit(f"meson.build does not ask for Cargo {stated}")


if __name__ == "__main__":
    main()
