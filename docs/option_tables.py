"""Writes the tables at the end of options.md from the settings: python docs/option_tables.py"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from claire_mpi.options import fields_of
from claire_mpi.registration.method import PRESETS, Settings

PAGE = Path(__file__).with_name("options.md")
MARK = "<!-- All below is written by docs/option_tables.py. -->\n"


def updated(page: str) -> str:
    return page.split(MARK)[0] + MARK + "\n".join([*options(), *presets()]) + "\n"


def options() -> Iterator[str]:
    yield "\n## All options"
    for name, (kind, rules) in fields_of(Settings).items():
        if name == "preset":
            continue
        if rules.heading:
            title = rules.heading[0].upper() + rules.heading[1:]
            yield f"\n### {title}\n\n| Option | Default | Meaning |\n| --- | --- | --- |"
        values = rules.metavar if isinstance(rules.metavar, tuple) else [rules.metavar or ""]
        usage = " ".join([flag(name), *values]).strip().replace("|", "\\|")
        usage += f"`, `--no-{flag(name)[2:]}" * (kind is bool)
        choices = f" ({', '.join(f'`{c}`' for c in rules.choices)})" if rules.choices else ""
        yield f"| `{usage}` | {shown(getattr(Settings, name))} | {rules.help}{choices} |"


def presets() -> Iterator[str]:
    yield "\n## What the presets change\n"
    yield f"| Option | {' | '.join(f'`{name}`' for name in PRESETS)} |"
    yield "| --- " * (1 + len(PRESETS)) + "|"
    for name in fields_of(Settings):
        default = getattr(Settings, name)
        values = [preset.get(name, default) for preset in PRESETS.values()][1:]
        if any(value != default for value in values):
            cells = [shown(default), *(shown(value) * (value != default) for value in values)]
            yield f"| `{flag(name)}` | {' | '.join(cells)} |"


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, tuple):
        return " ".join(map(shown, value))
    if isinstance(value, float):
        return f"{value:g}".replace("e+0", "e").replace("e-0", "e-")
    return "" if value is None else f"`{value}`" if isinstance(value, str) else str(value)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text()))
