"""The report's planes against closed forms, and its page in a parser and a browser."""

import base64
import io
import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from claire_mpi.io.content import fetched
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.layout import Layout
from claire_mpi.report import figures
from claire_mpi.report import planes as cutting
from claire_mpi.report.page import write_report

CENTRE = np.array([4.0, -6.0, 3.0])
HOSTILE = "<script>alert(1)</script>\"'&$style \udcff"
HISTORY = [
    {"stage": HOSTILE if n < 3 else "fine", "iteration": n, "mismatch": 0.5**n, "gradient": g}
    for n, g in enumerate([1, 0.1, None, np.nan, 0.0, 1e-3])
]
SUMMARY = {
    "converged": True,
    "relative_mismatch": 0.031,
    "det_min": float("nan"),
    "verdict": HOSTILE,
    "warnings": [HOSTILE],
    "time": {HOSTILE: 1.0},
    "settings": {HOSTILE: {"beta": 1e-3, "channels": [[HOSTILE, {HOSTILE: None}]]}},
}


def stored_as(order, flips):
    """One box of 41 x 62 x 45 mm about the origin, with the file's axes in any order and sense."""
    shape, spacing = np.array([41, 31, 15]), np.array([1.0, 2.0, 3.0]) * flips
    affine = np.diag([*spacing, 1])
    affine[:3, 3] = -spacing * (shape - 1) / 2
    return Geometry(shape[order], affine[:, [*order, 3]])


def take_planes(layout, geometry, fixed, before, warped, displacement, determinant):
    fields = fixed, before(np.mgrid[layout.slices]), warped, determinant, *displacement

    def sample(box):
        return np.array([fetched(layout, field, box) for field in fields], float)

    return cutting.take_planes(layout.comm, geometry, cutting.centre_of(layout, fixed), sample)


def scene(comm, geometry, mesh=None):
    """A ball; `warped` holds x + 100 y + 10000 z; the map is affine but for a bump along +z."""
    layout = Layout(comm, geometry.shape, mesh)

    def world(points):
        return np.tensordot(geometry.to_world[:3], [*points, np.ones(points.shape[1:])], 1)

    x = world(np.mgrid[layout.slices])
    square = ((x.T - CENTRE) ** 2).sum(-1).T
    displacement = 0.2 * x[[1, 2, 0]] + 70
    displacement += np.multiply.outer([0, 0.2, 1], 3 * np.exp(-square / 30))
    return layout, {
        "fixed": np.float32(square < 90),
        "before": lambda points: world(points)[0],
        "warped": np.tensordot([1, 100, 10000], x, 1),
        "displacement": displacement,
        "determinant": np.where(square < 5, -1, np.exp(x[0] / 40)),
    }


@pytest.mark.mpi
@pytest.mark.parametrize(("order", "flips"), [([0, 1, 2], (1, 1, 1)), ([1, 2, 0], (-1, 1, -1))])
def test_planes_do_not_depend_on_storage_or_ranks(comm, order, flips):
    geometry = stored_as(order, flips)
    for mesh in None, (1, comm.size, 1), (1, 1, 1):
        layout, images = scene(comm, geometry, mesh)
        planes = take_planes(layout, geometry, **images)
        assert len(planes) == (0 if comm.rank else 3)
        if comm.rank:
            continue
        x, y, z = np.arange(-20, 21), np.arange(-30, 31, 2), np.arange(-21, 22, 3)
        axial, coronal, sagittal = planes
        np.testing.assert_allclose(axial.warped, x + 100 * y[::-1, None] + 10000 * CENTRE[2])
        np.testing.assert_allclose(coronal.warped, x + 100 * CENTRE[1] + 10000 * z[::-1, None])
        np.testing.assert_allclose(sagittal.warped, CENTRE[0] + 100 * y + 10000 * z[::-1, None])
        np.testing.assert_allclose(axial.before, np.tile(x, (31, 1)))
        assert (sagittal.title, sagittal.sides, sagittal.aspect) == ("Sagittal", "PASI", 62 / 45)
        # The bump is one slice high and points up the page; the affine part is gone.
        assert -1 < coronal.shift[0].min() < -0.8 and np.abs(coronal.shift[1]).max() < 0.1


@pytest.mark.mpi
def test_a_large_picture_is_one_thinned_plane_as_stored(comm):
    geometry = Geometry((1700, 20), LPS, "picture")
    layout, images = scene(comm, geometry)
    for plane in comm.bcast(take_planes(layout, geometry, **images)):
        np.testing.assert_allclose(plane.warped, -np.arange(0, 1700, 3) - 100 * np.c_[:20])
        assert (plane.aspect, plane.sides) == (85, "")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)


def write(comm, path, geometry, **changes):
    layout, images = scene(comm, geometry)
    texts = {"summary": SUMMARY, "history": HISTORY, "names": (HOSTILE, "b.nii")}
    planes = take_planes(layout, geometry, **{n: changes.get(n, v) for n, v in images.items()})
    texts = {name: changes.get(name, text) for name, text in texts.items()}
    on_root(comm, lambda: write_report(path, planes, **texts))


@pytest.mark.mpi
def test_the_page_is_self_contained_and_text_stays_text(comm, shared_tmp):
    write(comm, shared_tmp / "report.html", stored_as([0, 1, 2], 1))
    page = Page(shared_tmp / "report.html")
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    assert page.text.count(HOSTILE.replace("\udcff", "\\udcff")) >= 5 and "3.1%" in page.text
    pictures = {}
    for attributes in (attributes for _, attributes in page.tags if "src" in attributes):
        data = base64.b64decode(attributes["src"].removeprefix("data:image/png;base64,"))
        pictures.setdefault(attributes["alt"], []).append(np.array(Image.open(io.BytesIO(data))))
    assert {len(pictures[role]) for role in ("before", "after", "warped", "log-determinant")} == {3}
    change = pictures["log-determinant"][0].astype(int)
    assert change[0, 0, 2] > change[0, 0, 0] and change[0, -1, 0] > change[0, -1, 2]
    assert change[18, 24].tolist() == [0, 0xE0, 0x50]


def test_a_run_without_steps_or_contrast(comm, tmp_path):
    flat = np.zeros((2, 2))
    images = {"fixed": flat, "warped": flat, "determinant": flat}
    write(comm, tmp_path / "report.html", Geometry((2, 2)), summary={}, history=[], **images)
    assert "No steps were taken." in Page(tmp_path / "report.html").text


@pytest.mark.parametrize("values", [[0.0], [-3.0, -1.0], [1e-30, 1.0, 0.0], [2.0, 1.0]])
def test_curves_stay_inside_their_chart(values):
    curve = figures.chart("", ["a"] * len(values), values).split('"curve" d="M')[1].split('"')[0]
    points = np.array(curve.split(), float).reshape(-1, 2)
    assert np.all((points > 0) & (points < (520, 230)))
    assert np.array_equal(np.argsort(-points[:2, 1]), np.argsort(values[:2]))


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_click_flips_the_picture_in_a_browser(comm, tmp_path):
    write(comm, tmp_path / "report.html", stored_as([0, 1, 2], 1))
    (tmp_path / "probe.html").write_text(
        """<iframe src="report.html" width="1200" height="4000"></iframe><script>
        onload = () => {
          const page = frames[0].document, image = page.querySelector('[alt="warped"]');
          const box = image.getBoundingClientRect();
          const seen = [image.naturalWidth, (box.width / box.height).toFixed(2)];
          for (let n = 0; n < 3; n++) {
            seen.push(getComputedStyle(image).opacity);
            page.elementFromPoint(box.x + 20, box.y + 20).click();
          }
          document.body.textContent = seen.join(" ");
        };</script>"""
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=90).stdout
    assert "<body>41 0.66 0 1 0</body>" in shown


def test_the_fill_beyond_the_moving_image_does_not_tint_the_overlay():
    fixed = np.linspace(-1000, 400, 1000)
    warped = np.where(np.arange(1000) % 7 == 3, -3000, fixed)
    np.testing.assert_allclose(*figures.windows(fixed, warped), atol=5)
