"""Build each kernels/*.c as a shared library of its own; the rest is in pyproject.toml.

The kernels are loaded through ctypes and know nothing of Python, so one wheel serves all versions.
"""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

try:
    from setuptools.command.bdist_wheel import bdist_wheel
except ImportError:  # Debian 12's setuptools
    from wheel.bdist_wheel import bdist_wheel

KERNELS = Path("claire_mpi/kernels")
FLAGS = ["-O3", "-g0", "-std=gnu11", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]


class PlainLibraries(build_ext):
    def get_ext_filename(self, fullname):
        return str(Path(*fullname.split("."))) + ".so"

    def run(self):
        self.parallel = self.parallel or True
        super().run()
        # A library that an older build named for one Python would be loaded in place of the new.
        for stale in Path("" if self.inplace else self.build_lib, KERNELS).glob("_*.*.so"):
            stale.unlink()


class AnyPython(bdist_wheel):
    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(
    cmdclass={"build_ext": PlainLibraries, "bdist_wheel": AnyPython},
    ext_modules=[
        Extension(
            f"claire_mpi.kernels._{source.stem}",
            [str(source)],
            depends=[str(header) for header in sorted(KERNELS.glob("*.h"))],
            include_dirs=[str(KERNELS)],
            extra_compile_args=FLAGS,
            libraries=["m"],
        )
        for source in sorted(KERNELS.glob("*.c"))
    ],
)
