"""Nothing public disappears. public.json lists what users may rely on: only ever add to it."""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import claire_mpi
from claire_mpi import optimize
from claire_mpi.cli.main import COMMANDS
from claire_mpi.optical_flow.result import Flow
from claire_mpi.optimal_transport.result import Transport
from claire_mpi.optimize.settings import Settings

UNORDERED = {"Result", "Transport", "Flow", *(f"claire {name}" for name in COMMANDS)}


def surface():
    found = {module.__name__: module.__all__ for module in (claire_mpi, optimize)}
    functions = {name: getattr(claire_mpi, name) for name in claire_mpi.__all__}
    functions["minimize"] = optimize.minimize
    for kind in claire_mpi.Result, Transport, Flow:
        found[kind.__name__] = [name for name in dir(kind) if not name.startswith("_")]
        functions |= {f"{kind.__name__}.{n}": getattr(kind, n) for n in found[kind.__name__]}
    for name, function in functions.items():
        if inspect.isfunction(function):
            found[name] = list(inspect.signature(function).parameters)
    for kind in optimize.Counters, optimize.Iterate, optimize.Outcome, Settings:
        found[f"optimize.{kind.__name__}"] = [field.name for field in dataclasses.fields(kind)]
    for name in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        import_module(f"claire_mpi.cli.{name}").configure(parser)
        found[f"claire {name}"] = list(parser._option_string_actions)
    return {
        name: sorted(members) if name in UNORDERED else members for name, members in found.items()
    }


def test_the_public_surface_is_the_one_that_was_promised():
    promised = json.loads(Path(__file__).with_name("public.json").read_text())
    promised = {name: members.split() for name, members in promised.items()}
    assert surface() == {n: sorted(m) if n in UNORDERED else m for n, m in promised.items()}
