"""The flags that stand for the fields of a settings class."""

import argparse
import dataclasses
from collections.abc import Collection
from typing import Any, get_args, get_origin

from claire_mpi.options import Presets, Rules, fields_of, members_of


class _HelpAll(argparse.Action):
    """The flag --help-all, which prints the help with the flags that --help leaves out."""

    def __init__(self, option_strings: list[str], dest: str, **details: Any) -> None:
        super().__init__(option_strings, dest, nargs=0, default=argparse.SUPPRESS, **details)
        self._hidden: dict[argparse.Action, str | None] = {}

    def hide(self, action: argparse.Action) -> None:
        self._hidden[action] = action.help
        action.help = argparse.SUPPRESS

    def __call__(self, parser: argparse.ArgumentParser, *unused: Any, **more: Any) -> None:
        for action, text in self._hidden.items():
            action.help = text
        parser.print_help()
        parser.exit()


def add_flags(
    parser: argparse.ArgumentParser,
    cls: type,
    presets: Presets | None = None,
    common: Collection[str] | None = None,
) -> None:
    """Give `parser` a flag for each option of `cls`, with --config and --preset.

    If the `common` options are named, --help lists only those, and --help-all lists every one.
    """
    help_all = None
    if common is not None:
        text = "show every option, the solver's included"
        help_all = parser.add_argument("--help-all", action=_HelpAll, help=text)
    group = parser.add_argument_group("settings", argument_default=argparse.SUPPRESS)
    if presets:
        group.add_argument(
            "--preset",
            metavar="|".join(presets),
            help="a set of defaults, which other options override",
        )
    group.add_argument("--config", metavar="FILE.toml", help="read options from a TOML file")
    defaults = {field.name: field.default for field in dataclasses.fields(cls)}
    defaults.update((presets or {}).get("default", {}))
    for name, (kind, rules) in fields_of(cls).items():
        if not rules.flag or (presets and name == "preset"):
            continue
        if rules.heading:
            group = parser.add_argument_group(rules.heading, argument_default=argparse.SUPPRESS)
        text, default = rules.help, defaults[name]
        if default is not None and default is not False and default != ():
            items = default if isinstance(default, tuple) else [default]
            shown = " ".join(f"{item:g}" if type(item) is float else str(item) for item in items)
            text += f" (default: {shown})"
        action = group.add_argument(
            "--" + name.replace("_", "-"), help=text.replace("%", "%%"), **_flag_form(kind, rules)
        )
        if isinstance(help_all, _HelpAll) and name not in (common or ()):
            help_all.hide(action)


def add_warp_flag(parser: argparse.ArgumentParser) -> None:
    text = "leave out warp.nii.gz, which export can make later"
    parser.add_argument("--no-warp", dest="warp", action="store_false", help=text)


def from_flags(args: argparse.Namespace, cls: type) -> dict[str, Any]:
    """Return the options given on the command line, as keywords for `build`."""
    names = {"preset", "config"} | {
        name for name, (_, rules) in fields_of(cls).items() if rules.flag
    }
    return {name: value for name, value in vars(args).items() if name in names}


def _flag_form(kind: Any, rules: Rules) -> dict[str, Any]:
    """Return how argparse collects an option's words. `options.build` gives them their type."""
    members = members_of(kind)
    if bool in members:
        return {"action": argparse.BooleanOptionalAction}
    form: dict[str, Any] = {"metavar": rules.metavar}
    if rules.choices and not rules.metavar:
        form["metavar"] = "|".join(map(str, rules.choices))
    elif not rules.metavar and {int, float} & {*members}:
        form["metavar"] = "N" if int in members else "X"
    for items in (get_args(member) for member in members if get_origin(member) is tuple):
        if get_origin(items[0]) is tuple:
            form["action"], items = "append", get_args(items[0])
        form["nargs"] = "+" if ... in items else len(items)
    return form
