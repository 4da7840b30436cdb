"""The `claire` command: finds the subcommand, parses its arguments and has it run on its ranks.

A command is a module of this package that imports without NumPy or MPI, and gives

    configure(parser)        add its arguments; -j is added for it
    run(args, comm)          do the work on every rank; may return an exit status
    useful_ranks(args)       optional: the most ranks worth starting when -j is not given
    instead_of_launch(args)  optional: what to do, without MPI, if no launcher started the command

`args.ranks` is the number of ranks. With `args.dry_run` none are started, and it is the number that
would be. A command that has `args.resume` gets the stop signals only through `StopRequest`.
"""

import sys
from collections.abc import Sequence
from importlib import import_module

from claire_mpi import __version__
from claire_mpi.cli.launch import launcher
from claire_mpi.cli.parser import Parser
from claire_mpi.parallel.stack import assigned_rank

COMMANDS = {
    "register": "find the map that aligns a moving image with a fixed one",
    "apply": "transform an image, a label map, points or a mesh with a result",
    "export": "write a result's warp, Jacobian, confidence, volumes or ANTs files",
    "compose": "chain results, ITK fields and linear transforms into one map",
    "series": "correct the motion of a 4D scan or a time-lapse, or stack sections",
    "batch": "register each pair of a table",
    "atlas": "build an unbiased template from many images",
    "segment": "label an image from several atlases",
    "transport": "move mass from one density to another by optimal transport",
    "flow": "find the optical flow between two images",
    "demo": "register a generated pair whose true map is known",
    "doctor": "check that MPI, PETSc, FFTW and HDF5 work together",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run `claire` with these arguments, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words and _is_original_flag(words[0]):
        return import_module("claire_mpi.cli.original").main(words)
    if not words or words[0] not in COMMANDS:
        _overview().answer(words, COMMANDS)

    name = words[0]
    command = import_module(f"claire_mpi.cli.{name}")
    parser = Parser(prog=f"claire {name}", description=COMMANDS[name])
    command.configure(parser)
    launcher.add_ranks_flag(parser)
    parser.shorten_usage()
    args = parser.parse_command(words[1:])
    if hasattr(command, "instead_of_launch") and not assigned_rank():
        return command.instead_of_launch(args)
    return launcher.execute(command.run, args, main, words, getattr(command, "useful_ranks", None))


def _is_original_flag(word: str) -> bool:
    """The original CLAIRE's command lines begin with a word behind one dash, such as -mr."""
    return word.startswith("-") and word[1:2].isalpha() and word[1] != "j" and word != "-h"


def _overview() -> Parser:
    listing = "\n".join(f"  {name:<11}{job}" for name, job in COMMANDS.items())
    parser = Parser(
        prog="claire",
        usage="claire COMMAND [arguments]",
        description=f"Diffeomorphic image registration on MPI.\n\ncommands:\n{listing}",
        epilog="`claire COMMAND --help` lists a command's options.\n"
        "`claire -help` lists the original CLAIRE's flags, which work too.",
    )
    parser.add_argument("--version", action="version", version=f"claire {__version__}")
    return parser
