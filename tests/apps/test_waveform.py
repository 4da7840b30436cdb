"""The wave solver against a closed form, its derivatives, and the program as a whole."""

import json
import re
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import hankel2

from apps.waveform.inversion import Inversion, invert, observe, receiver_weights
from apps.waveform.preconditioner import QuasiNewton
from apps.waveform.survey import Survey, layout, read_layout, read_speeds, smiley
from apps.waveform.wave import Propagator, ricker
from benchmarks.waveform_layer import echo
from claire_mpi.errors import InputError

ROOT = Path(__file__).parents[2]


def small_survey(sources=3, name="clustered"):
    extent = 2.4 * np.array([48, 40])
    positions = (extent * part for part in layout(name, sources, seed=1))
    return Survey(*positions, shape=(40, 48), samples=70)


def small_problem(comm, dtype=np.float64, noise=0.1):
    propagator = Propagator(small_survey(), dtype)
    observations = observe(comm, propagator, smiley((40, 48)), noise, seed=0)
    return Inversion(comm, propagator, observations, weight=5, length=5)


def lenses():
    """A model that the small survey can resolve: a slow lens beside a fast one."""
    y, x = np.indices((40, 48))
    slow, fast = (np.exp(-((y - 20) ** 2 + (x - at) ** 2) / 40) for at in (19, 30))
    return 0.03 * fast - 0.04 * slow


def lens_problem(comm, quasi_newton=False):
    propagator = Propagator(small_survey(4, "uniform"), np.float64)
    observations = observe(comm, propagator, lenses(), noise=0.01, seed=0)
    return Inversion(comm, propagator, observations, 5, 10, quasi_newton)


def test_traces_match_the_greens_function_and_the_layers_absorb():
    source, receiver = np.array([[181.2, 181.2]]), np.array([[181.2 + 48, 181.2 + 36]])
    survey = Survey(source, receiver, shape=(150, 150), samples=200)
    trace = Propagator(survey).forward(np.zeros(survey.shape), 0)[:, 0]
    # The source fills one cell: u_tt - c²Δu = c²h² s(t) δ(x) / h².
    spectrum = np.fft.rfft(ricker(np.arange(2048.0), 0.1))
    omega = 2 * np.pi * np.fft.rfftfreq(2048)[1:]
    green = np.concatenate([[0], -0.25j * hankel2(0, omega * 60 / 3)])
    exact = np.fft.irfft(green * spectrum)[:200]
    assert np.linalg.norm((trace - exact)[:100]) < 0.04 * np.linalg.norm(exact)
    assert np.abs(trace[100:]).max() < 0.003 * np.abs(exact).max()


@pytest.mark.parametrize("source", [(30, 30), (8, 12), (1, 1)])
def test_the_layer_echoes_little_at_any_angle(source):
    assert echo(source) < 0.001


def test_the_layer_stays_quiet_long_after_the_wave():
    propagator = Propagator(replace(small_survey(), samples=4000))
    traces = np.abs(propagator.forward(np.random.default_rng(0).uniform(-0.3, 0.3, (40, 48)), 0))
    assert traces[3000:].max() < traces[1000:2000].max() < 1e-4 * traces.max()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_transpose_passes_the_dot_test(dtype, tolerance):
    propagator, random = Propagator(small_survey(), dtype), np.random.default_rng(0)
    model, snapshots = random.uniform(-0.05, 0.05, (40, 48)), propagator.snapshots()
    traces = random.standard_normal(propagator.forward(model, 1, snapshots).shape)
    change = random.standard_normal(model.shape)
    left = np.sum(propagator.derivative(model, snapshots, change) * traces)
    right = np.sum(change * propagator.transpose(model, snapshots, traces))
    assert left == pytest.approx(right, rel=tolerance)


@pytest.mark.mpi
def test_gradient_and_hessian_match_differences(comm):
    problem = small_problem(comm, noise=0)
    x = 0.01 * np.cos(np.arange(problem.zeros().size) + comm.rank)
    at = problem.evaluate(x)
    direction = 1e-7 * at.gradient()
    difference = (problem.evaluate(x + direction).value - problem.evaluate(x - direction).value) / 2
    assert comm.allreduce(at.gradient() @ direction) == pytest.approx(difference, rel=1e-3)
    values, _ = at.terms()
    assert sum(values) + comm.allreduce(x @ x) / 2 == pytest.approx(at.value)

    # Where the residual vanishes, the Gauss-Newton Hessian is the Hessian.
    exact = observe(comm, problem.propagator, at.model, noise=0, seed=0)
    problem = Inversion(comm, problem.propagator, exact, weight=5, length=5)
    product = problem.evaluate(x).hessian_product(direction, False)
    ahead, behind = (problem.evaluate(x + sign * direction).gradient() for sign in (1, -1))
    error = (ahead - behind) / 2 - product
    assert comm.allreduce(error @ error) < 1e-2**2 * comm.allreduce(product @ product)


def test_regularizer_is_the_five_point_operator(comm):
    problem = small_problem(comm)
    x = np.random.default_rng(0).standard_normal(40 * 48)
    m = np.pad(problem.model(x), 1, "edge")
    inner = m[1:-1, 1:-1]
    laplacian = (m[2:, 1:-1] + m[:-2, 1:-1] + m[1:-1, 2:] + m[1:-1, :-2] - 4 * inner) / 2.4**2
    assert np.linalg.norm(5 * (inner - 5**2 * laplacian)) == pytest.approx(np.linalg.norm(x))


def test_noise_has_its_level_and_the_signals_band(comm):
    clean, noisy = (small_problem(comm, noise=level).observations.traces[0] for level in (0, 0.2))
    # Taking the real part averages two draws at each frequency.
    assert np.linalg.norm(noisy - clean) / np.linalg.norm(clean) == pytest.approx(0.1414, rel=0.1)
    spectra = np.abs(np.fft.rfft([noisy - clean, clean], axis=1))
    assert np.all(spectra[0] <= spectra[1] + 1e-12)


def test_weights_even_out_amplitude_and_crowding():
    receivers = np.array([[0, 0], [0, 0], [0, 0], [0, 0], [2000, 0], [4000, 0]])
    traces = np.array([[1, 1, 1, 10, 1, 0]])
    weights = receiver_weights(Survey(receivers[:1], receivers), traces)
    assert weights / weights[0] == pytest.approx([1, 1, 1, 0.1, 2, 0])


@pytest.mark.mpi
def test_inversion_recovers_the_model_on_any_ranks(comm):
    alone = comm.Split(comm.rank)
    shared, serial = (
        invert(lens_problem(ranks, True), 24, solver="gogn-hybrid", gogn_iterations=6)[1]
        for ranks in (comm, alone)
    )
    alone.Free()
    assert shared[-1].model_error < 0.4
    assert shared[-1].objective < 0.05 * shared[0].objective
    assert shared[-2].pde_solves < 24 <= shared[-1].pde_solves
    assert np.array(shared) == pytest.approx(np.array(serial), rel=1e-4)


@pytest.mark.parametrize("solver, error", [("gogn", 0.3), ("lbfgs", 0.1), ("gauss-newton", 0.07)])
def test_each_driver_recovers_the_lenses(comm, solver, error):
    assert invert(lens_problem(comm), 40, solver=solver)[1][-1].model_error < error


def test_each_source_is_a_term_of_its_own(comm):
    problem = lens_problem(comm)
    values, gradients = problem.evaluate(problem.zeros()).terms()
    assert len(values) == len(gradients) == 4
    for source, (value, gradient) in enumerate(zip(values, gradients, strict=True)):
        seen = replace(problem.observations, traces={source: problem.observations.traces[source]})
        alone = Inversion(comm, problem.propagator, seen, 5, 10).evaluate(problem.zeros())
        assert value == pytest.approx(alone.value)
        assert gradient == pytest.approx(alone.gradient())


def test_the_lumped_inverse_is_exact_for_a_diagonal_hessian(comm):
    problem = lens_problem(comm)
    curvature = np.random.default_rng(0).uniform(1e3, 1e4, (40, 48))

    def product(x, exact):
        return x + problem.pull_back({0: curvature * problem.model(x)})[0]

    inverse = problem.lumped_inverse(SimpleNamespace(hessian_product=product))
    x = np.random.default_rng(1).standard_normal(40 * 48)
    assert inverse(product(x, False)) == pytest.approx(x, abs=1e-6)


def test_the_quasi_newton_matrix_is_that_of_bfgs(comm):
    random = np.random.default_rng(0)
    root, expected = random.standard_normal((6, 6)), np.diag(np.arange(1.0, 7))
    memory = QuasiNewton(comm, expected.dot)
    before = memory.frozen()
    for s in random.standard_normal((4, 6)):
        y = root.T @ root @ s
        memory.learn(s, y)
        left = np.eye(6) - np.outer(s, y) / (s @ y)
        expected = left @ expected @ left.T + np.outer(s, s) / (s @ y)
    assert np.array([memory.frozen()(e) for e in np.eye(6)]) == pytest.approx(expected)
    assert before(np.ones(6)) == pytest.approx(np.arange(1, 7))


def test_unstable_model_is_refused(comm):
    problem = small_problem(comm)
    assert problem.evaluate(problem.zeros() + 1e3).value == np.inf


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no source"),
        ("kind,x,y\nsource,1,2\n", "has no receiver"),
        ("x,y\n1,2\n", "line 2: expected the header"),
        ("kind,x,y\nsource,1\n", "line 2: expected"),
        ("kind,x,y\nsource,1,2\nreceiver,nan,2\n", "line 3: .* outside"),
        ("kind,x,y\nsource,1,11\n", "outside"),
    ],
)
def test_bad_layout(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=f"a.csv.*{message}"):
        read_layout(tmp_path / "a.csv", np.array([20, 10]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_layout_from_a_spreadsheet(tmp_path, encoding):
    text = "Stations côtières;;\r\n;;\r\nX;Y;Kind\r\n1,5;2;Source\r\n\r\n3;4,25;receiver\r\n"
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    sources, receivers = read_layout(tmp_path / "a.csv", np.array([20, 10]))
    assert (sources.tolist(), receivers.tolist()) == ([[1.5, 2]], [[3, 4.25]])


def test_the_program_uses_public_names_only():
    sources = [*ROOT.glob("apps/waveform/*.py"), ROOT / "apps/ranks.py"]
    imports = [re.findall(r"from (claire_mpi\S*)", path.read_text()) for path in sources]
    assert set().union(*imports) == {"claire_mpi", "claire_mpi.optimize"}


@pytest.mark.parametrize("speeds", [np.ones(4), np.zeros((4, 4)), np.full((4, 4), np.nan), None])
def test_bad_model(tmp_path, speeds):
    np.save(tmp_path / "a.npy", speeds)
    with pytest.raises(InputError, match="a.npy"):
        read_speeds(tmp_path / "a.npy")


def test_program_inverts_a_users_model_and_keeps_its_results(mpiexec, tmp_path):
    truth, survey = 3 * (1 + lenses()), small_survey(4, "uniform")
    np.save(tmp_path / "model.npy", truth)
    lines = [f"source,{x},{y}" for x, y in survey.sources]
    lines += [f"receiver,{x},{y}" for x, y in survey.receivers]
    (tmp_path / "layout.csv").write_text("\n".join(["kind,x,y", *lines]))
    command = [sys.executable, "-m", "apps.waveform", "-o", tmp_path / "out", "--duration", 60]
    command += ["--model", tmp_path / "model.npy", "--layout", tmp_path / "layout.csv"]
    command += ["--weight", 5, "--length", 10, "--budget", 40]
    mpiexec(3, *command, "--solver", "gogn", "lbfgs", cwd=ROOT)

    summary = json.loads((tmp_path / "out/summary.json").read_text())
    recovered = np.load(tmp_path / "out/speeds.npz")["gogn"]
    error = np.linalg.norm(recovered - truth) / np.linalg.norm(np.median(truth) - truth)
    assert summary["solvers"]["gogn"]["history"][-1]["model_error"] == pytest.approx(error)
    assert error < 0.35
    assert (tmp_path / "out/inversion.png").read_bytes().startswith(b"\x89PNG")
    refusal = mpiexec(2, *command, cwd=ROOT, status=2).stderr
    assert refusal.count("holds results already") == 1
    assert "Traceback" not in refusal
