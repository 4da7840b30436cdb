"""python -m benchmarks.peers NAME FIXED MOVING WARP: another program's field, on two threads.

Needs picsl-greedy, SimpleITK or antspyx. The last word printed is the peak memory in MB.
"""

import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"


def greedy(metric: str, affine: bool, fixed: str, moving: str, warp: str) -> None:
    from picsl_greedy import Greedy3D

    def execute(words: str) -> None:
        Greedy3D().execute(f"-V 0 -threads 2 -float {words}")

    pair = f"-i {fixed} {moving} -m {metric} -n 100x50x10"
    if not affine:
        return execute(f"{pair} -wp 0 -o {warp}")
    with tempfile.TemporaryDirectory() as folder:
        matrix, field = Path(folder, "affine.mat"), Path(folder, "field.nii")
        execute(f"-a -ia-image-centers {pair} -o {matrix}")
        execute(f"{pair} -it {matrix} -wp 0 -o {field}")
        execute(f"-rf {fixed} -r {field} {matrix} -rc {warp}")


def demons(fixed: str, moving: str, warp: str) -> None:
    """Diffeomorphic Demons with the CLAIRE paper's 150, 100 and 50 iterations."""
    import SimpleITK as sitk

    images = [sitk.ReadImage(path, sitk.sitkFloat32) for path in (fixed, moving)]
    field = None
    for factor, iterations in ((4, 150), (2, 100), (1, 50)):
        level = [sitk.BinShrink(sitk.RescaleIntensity(i, 0, 1), [factor] * 3) for i in images]
        method = sitk.DiffeomorphicDemonsRegistrationFilter()
        method.SetNumberOfIterations(iterations)
        method.SetMaximumRMSError(0)
        method.SetStandardDeviations(1.5)
        field = method.Execute(*level, *([] if field is None else [sitk.Resample(field, level[0])]))
    sitk.WriteImage(sitk.Cast(field, sitk.sitkVectorFloat32), warp)


def ants_syn(fixed: str, moving: str, warp: str) -> None:
    """SyN with ANTsPy's defaults, without an affine stage."""
    import ants

    found = ants.registration(
        ants.image_read(fixed), ants.image_read(moving), "SyNOnly", "Identity"
    )
    shutil.move(found["fwdtransforms"][0], warp)


PEERS = {
    "greedy": partial(greedy, "NCC 2x2x2", False),
    "greedy-affine": partial(greedy, "NCC 2x2x2", True),
    "greedy-mi": partial(greedy, "MI", True),
    "greedy-nmi": partial(greedy, "NMI", True),
    "demons": demons,
    "ants": ants_syn,
}

if __name__ == "__main__":
    PEERS[sys.argv[1]](*sys.argv[2:])
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    print(int(status["VmHWM"].split()[0]) / 1024)
