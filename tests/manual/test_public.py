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


def surface():
    found = {module.__name__: module.__all__ for module in (claire_mpi, optimize)}
    functions = [claire_mpi.register, claire_mpi.load, claire_mpi.transport, claire_mpi.flow]
    for kind in claire_mpi.Result, Transport, Flow:
        found[kind.__name__] = [name for name in vars(kind) if not name.startswith("_")]
        functions += filter(inspect.isfunction, map(vars(kind).get, found[kind.__name__]))
    for function in *functions, optimize.minimize:
        found[function.__qualname__] = list(inspect.signature(function).parameters)
    for kind in optimize.Counters, optimize.Iterate, optimize.Outcome, Settings:
        found[f"optimize.{kind.__name__}"] = [field.name for field in dataclasses.fields(kind)]
    for name in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        import_module(f"claire_mpi.cli.{name}").configure(parser)
        found[f"claire {name}"] = list(parser._option_string_actions)
    return {name: " ".join(members) for name, members in found.items()}


def test_the_public_surface_is_the_one_that_was_promised():
    assert surface() == json.loads(Path(__file__).with_name("public.json").read_text())
