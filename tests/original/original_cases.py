"""Files in the original's conventions, and its commands run on the ranks of the test itself."""

import re

import nibabel
import numpy as np

from claire_mpi.cli.original import solve, tools
from claire_mpi.cli.original.flags import Flags, OriginalParser
from claire_mpi.cli.original.tables import CLAIRE, TOOLS

SHAPE = (16, 20, 24)
AFFINE = np.array([[0, -2.0, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 1], [0, 0, 0, 1]])
# Arrays are indexed as in the file, so x1 runs along their last axis.
X3, X2, X1 = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in SHAPE), indexing="ij")


def pattern(x1=X1, x2=X2, x3=X3):
    return 100 + 40 * np.sin(x1) * np.cos(x2) + 30 * np.sin(x3 + x2) + 20 * np.cos(x1 - x3)


def parsed(comm, table, *words):
    """Each word that is text is split at its spaces; paths stay whole."""
    flat = [p for word in words for p in (word.split() if isinstance(word, str) else [str(word)])]
    parser = OriginalParser("claire", "", table)
    return Flags(parser.parse_command(parser.with_config(flat)), comm)


class Folder:
    """Every rank makes the same calls."""

    def __init__(self, path, comm):
        self.path, self.comm = path, comm

    def __truediv__(self, name):
        return self.path / (name if "." in name else f"{name}.nii.gz")

    def save(self, name, array, dtype=np.float32, affine=AFFINE):
        self.comm.Barrier()
        if self.comm.rank == 0:
            nibabel.save(nibabel.Nifti1Image(np.asarray(array, dtype), affine), self / name)
        self.comm.Barrier()
        return self / name

    def load(self, name):
        return np.asarray(nibabel.load(self / name).dataobj)

    def vectors(self, name):
        return np.stack([self.load(f"{name}-x{n}") for n in "123"])

    def velocity(self, *components, name="velocity-field"):
        """The flags for a stored velocity, after saving its components if any are given."""
        for n, values in enumerate(components, 1):
            self.save(f"{name}-x{n}", values + np.zeros(SHAPE))
        return [word for n in "123" for word in (f"-v{n}", self / f"{name}-x{n}")]

    def names(self):
        return {path.name.removesuffix(".nii.gz") for path in self.path.iterdir()}

    def claire(self, *words):
        """Run `claire`, and return its warnings."""
        solve.register(flags := parsed(self.comm, CLAIRE, *words))
        return flags.progress.warnings

    def tools(self, *words):
        tools.act(flags := parsed(self.comm, TOOLS, *words))
        return flags.progress.warnings


def figure(text, name):
    return float(re.search(rf"^{re.escape(name)} +(\S+)", text, re.MULTILINE)[1])


def history(text):
    """Rows of objective, mismatch and gradient."""
    return np.array(re.findall(r"objective (\S+)  mismatch (\S+)  gradient (\S+)", text), float)


def betas(text):
    return [float(beta) for beta in re.findall(r"^stage .*beta ([^,\s]+)", text, re.MULTILINE)]
