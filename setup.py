"""Build each kernels/*.c as a shared library of its own; the rest is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

KERNELS = Path("claire_mpi/kernels")
FLAGS = ["-O3", "-g0", "-std=gnu11", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]

setup(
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
    ]
)
