"""`claire` with the original's flags, on any number of ranks."""

import nibabel
import numpy as np
import pytest
from original_cases import AFFINE, SHAPE, X1, X2, X3, Folder, betas, figure, history, pattern
from scipy import ndimage

from claire_mpi.errors import InputError

pytestmark = pytest.mark.mpi

SHIFT = np.array([0.3, -0.2, 0.1])
MOVED = pattern(X1 - SHIFT[0], X2 - SHIFT[1], X3 - SHIFT[2])


@pytest.fixture
def here(shared_tmp, comm):
    return Folder(shared_tmp, comm)


@pytest.fixture
def pair(here):
    return ["-mr", here.save("R", MOVED), "-mt", here.save("T", pattern())]


@pytest.fixture
def printed(here, capsys):
    def run(*words):
        capsys.readouterr()
        here.claire(*words)
        return here.comm.bcast(capsys.readouterr().out)

    return run


def test_every_output(here, pair):
    wanted = "-velocity -velnorm -deftemplate -template -reference -residual -invresidual -defmap"
    wanted += " -deffield -detdefgrad -defgrad -logworkload -beta 1e-4 -opttol 5e-3"
    assert not here.claire(*pair, wanted, f"-x {here.path}/")
    vectors = ("velocity-field", "deformation-map", "displacement-field")
    assert here.names() == {
        *(f"{name}-x{n}" for name in vectors for n in "123"),
        *(f"deformation-grad-x{i}{j}" for i in "123" for j in "123"),
        *(f"{kind}residual-t={time}" for kind in ("", "inv-") for time in "01"),
        *(f"{name}-image" for name in ("template", "reference", "deformed-template")),
        *("R", "T", "velocity-field-norm", "det-deformation-grad", "registration-performance.log"),
    }
    velocity = here.vectors("velocity-field")
    np.testing.assert_allclose(velocity, here.vectors("displacement-field"), atol=0.05)
    np.testing.assert_allclose(here.load("velocity-field-norm") ** 2, (velocity**2).sum(0), 1e-5)
    # Four cubic interpolations on this grid err by tenths; smoothing would take off about 10.
    deformed = here.load("deformed-template-image")
    np.testing.assert_allclose(deformed, pattern(*here.vectors("deformation-map")), atol=0.3)
    assert np.linalg.norm(deformed - MOVED) < 0.1 * np.linalg.norm(pattern() - MOVED)
    smooth = [ndimage.gaussian_filter(a, 1, mode="wrap") for a in (MOVED, pattern())]
    np.testing.assert_allclose(here.load("reference-image"), smooth[0], atol=0.01)
    np.testing.assert_allclose(here.load("template-image"), smooth[1], atol=0.01)
    scaled = [(s - a.min()) / np.ptp(a) for s, a in zip(smooth, (MOVED, pattern()), strict=True)]
    np.testing.assert_allclose(here.load("residual-t=0"), abs(scaled[0] - scaled[1]), atol=1e-4)
    assert here.load("inv-residual-t=1").min() > 0.99
    np.testing.assert_allclose(nibabel.load(here / "velocity-field-x1").affine, AFFINE)
    assert figure((here / "registration-performance.log").read_text(), "ranks") == here.comm.size


def test_a_stored_velocity_is_improved_in_place(here, pair, printed):
    output = f"-velocity -x {here.path}/ -opttol 1e-6"
    whole = history(printed(*pair, "-maxit 2 -opttol 1e-6"))
    printed(*pair, output, "-maxit 1")
    rest = history(printed(*pair, *here.velocity(), output, "-maxit 1"))
    np.testing.assert_allclose(rest, whole[1:], rtol=0.02)


def test_a_coarse_velocity_starts_a_finer_grid(here, printed):
    """With more than 2¹⁶ voxels, by which NumPy 1 would divide in double precision."""
    coarse = history(printed(f"-synthetic 0 -nx 16 -velocity -x {here.path}/"))
    here.tools("-resample -nxnew 42", *here.velocity())
    fine = here.velocity(name="resampled_velocity-field")
    start = history(printed("-synthetic 0 -nx 42 -maxit 0", *fine))
    assert start[0, 1] == pytest.approx(coarse[-1, 1], 0.1)
    here.tools("-resample -nxnew 16", *fine)
    back = here.vectors("resampled_resampled_velocity-field")
    np.testing.assert_allclose(back, here.vectors("velocity-field"), atol=1e-5)


def test_channels_weights_and_mask(here, pair, printed):
    other = here.save("other", pattern(X1 + 1))
    channels = ["-mrc 2", here / "R", other, "-mtc 2", here / "T", here / "T", "-maxit 0"]

    def objective(*words):
        return history(printed(*words))[0, 0]

    alone = [objective("-mr", path, "-mt", here / "T", "-maxit 0") for path in (here / "R", other)]
    assert objective(*channels) == pytest.approx(np.mean(alone), 1e-4)
    assert objective(*channels, "-objwts 3,1") == pytest.approx(np.dot(alone, [0.75, 0.25]), 1e-4)
    mask = here.save("mask", np.full(SHAPE, 3))
    assert objective(*pair, "-maxit 0 -mask", mask) == pytest.approx(3 * alone[0], 1e-4)
    raw = np.sum((MOVED - pattern()) ** 2) * (2 * np.pi) ** 3 / MOVED.size / 2
    assert objective(*pair, "-maxit 0 -disablerescaling -disablesmoothing") == pytest.approx(
        raw, 1e-4
    )
    blurred = ndimage.gaussian_filter(MOVED - pattern(), (3, 2, 1), mode="wrap", truncate=6)
    assert objective(*pair, "-maxit 0 -disablerescaling -sigma 1x2x3") == pytest.approx(
        raw * np.sum(blurred**2) / np.sum((MOVED - pattern()) ** 2), 1e-3
    )

    if here.comm.rank == 0:
        (here / "list.txt").write_bytes(f"{here / 'R'}\r\n\r\n{other}\r\n".encode())
    listed = ["-mrf", here / "list.txt", *channels[3:], f"-deftemplate -x {here.path}/"]
    assert objective(*listed) == pytest.approx(np.mean(alone), 1e-4)
    assert {"deformed-template-image-000", "deformed-template-image-001"} <= here.names()


def test_continuation_in_beta(printed):
    problem = "-synthetic 0 -nx 12 -betacont 5e-3"
    assert betas(printed(problem)) == [1, 0.1, 0.01, 5e-3]
    assert betas(printed(problem, "-betainit 1e-2")) == [0.01, 5e-3]


def test_the_search_keeps_the_bound_and_appends_its_beta(here, printed):
    if here.comm.rank == 0:
        (here / "parameter-continuation-estimated-beta.log").write_text("betav 1.0\n")
    search = "-synthetic 2 -nx 12 -train binary -jbound 0.6 -detdefgradfromdeffield"
    text = printed(search, f"-x {here.path}/")
    log = (here / "parameter-continuation-estimated-beta.log").read_text()
    assert log == f"betav 1.0\nbetav {figure(text, 'beta'):e}\n"
    values = here.load("det-deformation-grad")
    assert 0.6 <= min(values.min(), 1 / values.max()) < 0.62


def test_the_monitor_raises_beta(printed):
    text = printed("-synthetic 2 -nx 12 -beta 1e-3 -monitordefgrad -jbound 0.6")
    assert figure(text, "beta") > 1e-3 and figure(text, "least 1 / det grad y") > 0.55


@pytest.mark.parametrize(
    "words",
    [
        "-synthetic 1 -optmeth fn -regnorm h2s -beta 1e-5 -fastsolve -opttol 0.2",
        "-synthetic 2 -precond 2level -pcsolver cheb -pcsolvermaxit 5 -beta 1e-3",
        "-synthetic 3 -precond h0 -regnorm h1s-stokes -krylovmethod gmres -beta 1e-3",
        "-synthetic 4 -distance ncc -regnorm h1 -beta 1e-4 -scalecont -iporder 1",
        "-synthetic 4 -stopcond 1 -beta 1e-4 -krylovfseq none -krylovtol 0.1",
    ],
)
def test_models_and_solvers_reduce_the_mismatch(printed, words):
    text = printed("-nx 16", words)
    assert figure(text, "relative mismatch") < 0.2 and figure(text, "iterations") < 20


def test_what_has_no_effect_is_reported(here, pair):
    words = "-maxit 0 -pctolscale 0.2 -rkorder 4 -nthreads 1 -iterates -regnorm h2s -beta-div 1"
    elsewhere = here.save("far", pattern(), affine=np.eye(4))
    warnings = here.claire(*pair[:3], elsewhere, words)
    assert [warning for warning in warnings if warning.startswith("-")] == [
        "-rkorder 4 is not available; using -rkorder 2",
        *(
            f"{flag} has no effect in this run"
            for flag in ("-pctolscale", "-iterates", "-beta-div")
        ),
    ]
    assert any("lies elsewhere" in warning for warning in warnings)


def test_folds_are_reported(here, pair):
    velocity = here.velocity(3 * np.sin(3 * X1), 0, 0)
    assert any("folds" in warning for warning in here.claire(*pair, *velocity, "-maxit 0 -nt 1"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-velocity", "-x is missing"),
        ("-v1 R.nii.gz", "-v2 is missing"),
        ("-betacont 0.1 -train binary", "exclude each other"),
        ("-betacont 0.1 -betainit 0.01", "below -betacont"),
        ("-objwts 1,2", "needs 1 weights"),
        ("-mask zero.nii.gz", "not all zero"),
        ("-mt zero.nii.gz", "zero.nii.gz: is constant"),
        ("-velocity -x R.nii.gz/", "cannot be written"),
    ],
)
def test_a_mistake_is_named_before_the_solve(here, pair, monkeypatch, capsys, words, message):
    here.save("zero", np.zeros(SHAPE))
    monkeypatch.chdir(here.path)
    with pytest.raises(InputError, match=message):
        here.claire(*pair, words)
    assert "stage" not in capsys.readouterr().out
