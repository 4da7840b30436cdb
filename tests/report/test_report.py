"""The report's slices against closed forms, and its page in a parser and a browser."""

import argparse
import base64
import io
import json
import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from claire_mpi.cli import register as command
from claire_mpi.cli.flags import from_flags
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.images import open_image
from claire_mpi.io.writers import to_nibabel
from claire_mpi.maps import warping
from claire_mpi.maps.confidence import Confidence
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Field, Matrix
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.method import Settings, resolve
from claire_mpi.registration.notes import plain
from claire_mpi.report import figures
from claire_mpi.report.charts import chart
from claire_mpi.report.page import write_report
from claire_mpi.report.planes import take_planes

SHIFT = np.array([3.0, 0.0, 0.0])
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
    "evidence": {"agreement": 0.97, "smooth_agreement": 0.74, "chance_agreement": 0.11},
    "confirmed": 0.74,
    "contradicted": 0.02,
    "verdict": HOSTILE,
    "warnings": [HOSTILE],
    "options": {"fixed_mask": HOSTILE},
    "time": {HOSTILE: 123.0},
    "settings": {HOSTILE: {"beta": 1e-3, "channels": [[HOSTILE, {HOSTILE: None}]]}},
}


def stored_as(order, flips):
    """One box of 41 x 62 x 45 mm about the origin, with the file's axes in any order and sense."""
    shape, spacing = np.array([41, 31, 15]), np.array([1.0, 2.0, 3.0]) * flips
    affine = np.diag([*spacing, 1])
    affine[:3, 3] = -spacing * (shape - 1) / 2
    return Geometry(shape[order], affine[:, [*order, 3]])


def scene(comm, geometry, confidence=None):
    """A ball, and a moving image of x + 10 y + 100 z. A bump along +z comes before the SHIFT."""
    grid, matrix = Grid(comm, geometry.shape), np.eye(4)
    x, matrix[:3, 3] = grid.affine(geometry.to_world[:3]), SHIFT
    square = ((x.T - CENTRE) ** 2).sum(-1).T
    bump = np.multiply.outer(geometry.to_index[:-1, 2], 3 * np.exp(-square / 30))
    field = Field(grid, geometry, bump.astype(grid.dtype), name="bump")
    images = []
    for values in square < 90, np.tensordot([1, 10, 100], x, 1):
        images.append(open_image(to_nibabel(grid, [values.astype(grid.dtype)], geometry), comm))
        images[-1].geometry = geometry
    chain = Transformation(comm, grid.dtype, (field, Matrix(matrix)))
    return take_planes(*images, warping.Warps(chain, geometry), confidence=confidence)


@pytest.fixture(scope="module")
def planes(comm):
    return scene(comm, stored_as([0, 1, 2], 1))


@pytest.mark.mpi
@pytest.mark.parametrize(("order", "flips"), [([0, 1, 2], (1, 1, 1)), ([1, 2, 0], (-1, 1, -1))])
def test_slices_do_not_depend_on_storage_tiles_or_ranks(comm, monkeypatch, order, flips):
    monkeypatch.setattr(warping, "TILE_VOXELS", 3000)
    planes = scene(comm, stored_as(order, flips))
    assert len(planes) == (0 if comm.rank else 3)
    axial, coronal, sagittal = comm.bcast(planes)
    x, y, z = np.arange(-20, 21), np.arange(-30, 31, 2), np.arange(-21, 22, 3)
    heights = z[:: flips[2]][axial.numbers][:, None, None]
    assert sorted(heights.ravel()) == [-6, -3, 0, 3, 6, 9, 12] and heights[axial.start] == CENTRE[2]
    level = x + 10 * y[::-1, None] + 100 * heights
    square = (x - CENTRE[0]) ** 2 + (y[::-1, None] - CENTRE[1]) ** 2 + (heights - CENTRE[2]) ** 2
    aligned = np.where(x + SHIFT[0] > 20.5, np.nan, level + SHIFT[0])
    np.testing.assert_allclose(axial.fixed, square < 90, atol=1e-4)
    np.testing.assert_allclose(axial.before, level, atol=1e-2)
    np.testing.assert_allclose(axial.aligned, aligned, atol=1e-2)
    np.testing.assert_allclose(axial.warped, aligned + 300 * np.exp(-square / 30), atol=1e-2)
    middle = x + 10 * CENTRE[1] + 100 * z[::-1, None]
    np.testing.assert_allclose(coronal.before[coronal.start], middle, atol=1e-2)
    middle = CENTRE[0] + 10 * y + 100 * z[::-1, None]
    np.testing.assert_allclose(sagittal.before[sagittal.start], middle, atol=1e-2)
    assert (sagittal.title, sagittal.sides, sagittal.aspect) == ("Sagittal", "PASI", 62 / 45)
    # The bump is one slice high and points up the page; the affine part is gone.
    assert coronal.displacement[0].min() == pytest.approx(-1, abs=1e-3)
    assert np.abs(coronal.displacement[1]).max() < 1e-3
    column = coronal.determinant[coronal.start, :, 24]
    assert column[5] < 0.7 and column[7] > 1.3


@pytest.mark.mpi
def test_a_large_2d_image_is_one_subsampled_plane_as_stored(comm):
    (plane,) = comm.bcast(scene(comm, Geometry((1700, 20), LPS, "picture")))
    np.testing.assert_allclose(plane.before, [-np.arange(0, 1700, 2) - 10 * np.c_[:20]], atol=1e-2)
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

    def images(self, name):
        found = re.findall(rf"\.axis\d \.{name} {{[^,]*,([^)]*)", "".join(self.text))
        opened = (Image.open(io.BytesIO(base64.b64decode(text))) for text in found)
        return [np.array(image.convert("RGBA"), int) for image in opened]


def written(folder, planes, summary=SUMMARY, history=HISTORY, names=(HOSTILE, "b.nii")):
    write_report(folder / "report.html", planes, summary, history, names)
    return Page(folder / "report.html")


def test_the_page_is_self_contained_and_text_stays_text(tmp_path, planes):
    page = written(tmp_path, planes)
    assert [tag for tag, _ in page.tags].count("script") == 1
    assert not any({"src", "href"} & {*attributes} for _, attributes in page.tags)
    assert page.text.count(HOSTILE.replace("\udcff", "\\udcff")) >= 5
    assert page.text[page.text.index("of the image is confirmed, and 2% contradicted") - 1] == "74%"
    assert "This result has no confidence map." in page.text
    for name in "fixed", "before", "aligned", "warped", "change":
        assert len(page.images(name)) == 3


def test_colours_mean_what_the_page_says(tmp_path, planes):
    determinant = np.exp(np.linspace(-1, 1, 41)) + 0 * planes[0].determinant
    determinant[0, 18, 24] = -1
    page = written(tmp_path, [replace(planes[0], determinant=determinant)])
    (change,), (beyond,) = page.images("change"), page.images("beyond-warped")
    assert change[0, 0, 2] > change[0, 0, 0] and change[0, -1, 0] > change[0, -1, 2]
    assert change[18, 24, :3].tolist() == figures.rgb(figures.FOLDED)
    assert (beyond[..., 3] > 0).all(axis=0).tolist() == [False] * 38 + [True] * 3
    # Beyond the moving image nothing disagrees, so the overlay has no colour there.
    assert np.array_equal(*(page.images(name)[0][:, -3:] for name in ("fixed", "warped")))


def test_the_page_opens_on_the_worst_place_and_tints_it(comm, tmp_path):
    geometry = stored_as([0, 1, 2], 1)
    values = np.ones(geometry.shape)
    values[5:11, 4:24, 19] = 0  # a sheet at x = -1, away from the ball's centre
    planes = scene(comm, geometry, Confidence(geometry, values))
    page, sagittal = written(tmp_path, planes), planes[2]
    tabs = [tag for _, tag in page.tags if tag.get("name") == "axis"]
    assert ["checked" in tab for tab in tabs] == [False, False, True]
    assert sagittal.numbers[sagittal.start] == 19
    tints = page.images("confidence")[2].reshape(*sagittal.fixed.shape, 4)[sagittal.start]
    assert tints[7, 10, :3].tolist() == figures.rgb(figures.CONTRADICTED)
    assert tints[1, 1, :3].tolist() == figures.rgb(figures.CONFIRMED)


def test_a_linear_result_shows_its_motion_and_no_deformation(tmp_path, planes):
    motion = {"turn_degrees": 8.04, "shift_mm": [3, 4, 0], "scale": 1.0, "mirrored": False}
    page = written(tmp_path, planes, {"settings": {"transform": "rigid"}, "motion": motion}, [])
    assert "8.0°, 5 mm, ×1.00" in page.text
    assert not {"Convergence", "Deformed grid", "After the affine stage"} & {*page.text}


def test_a_rigid_result_does_not_speak_of_the_solver(tmp_path, planes):
    settings = plain(resolve(transform="rigid"))
    summary = {"settings": settings, "iterations": 0, "det_min": 1.0, "folded_voxels": 0}
    written(tmp_path, planes, summary, [])
    text = re.sub(
        r"<(style|script)>.*?</\1>", "", (tmp_path / "report.html").read_text(), flags=re.S
    )
    assert not re.search("iteration|det_|determinant|fold", text, re.I)


def test_the_command_that_is_shown_makes_the_same_run(tmp_path, planes):
    options = {"beta": 2e-3, "rescale": False, "continuation": ["grid", "scale"], "preset": "fast"}
    options["channel"] = [["a b.nii", "$c.nii"], ["d.nii", "e;.nii"]]
    settings = resolve(**options)
    summary = {"options": {name: plain(settings)[name] for name in options}}
    page = written(tmp_path, planes, summary, names=("it's.nii", "b.nii"))
    (line,) = (text for text in page.text if text.startswith("claire register"))
    parser = argparse.ArgumentParser()
    command.configure(parser)
    args = parser.parse_args(shlex.split(line)[2:])
    assert args.fixed == "it's.nii" and resolve(**from_flags(args, Settings)) == settings


def test_a_run_without_steps_or_contrast(comm, tmp_path):
    flat = open_image(np.zeros((2, 2)), comm)
    warps = warping.Warps(Transformation(comm, "float32", ()), flat.geometry)
    assert "No steps were taken." in written(tmp_path, take_planes(flat, flat, warps), {}, []).text


@pytest.mark.parametrize("values", [[0.0], [-3.0, -1.0], [1e-30, 1.0, 0.0], [2.0, 1.0]])
def test_curves_stay_inside_their_chart(values):
    curve = chart("", ["a"] * len(values), values).split('"curve" d="M')[1].split('"')[0]
    points = np.array(curve.split(), float).reshape(-1, 2)
    assert np.all((points > 0) & (points < (520, 230)))
    assert np.array_equal(np.argsort(-points[:2, 1]), np.argsort(values[:2]))


PROBE = """<iframe src="report.html" width="360" height="6000"></iframe><script>
onload = () => {
  const page = frames[0].document, style = e => getComputedStyle(e);
  const open = () => [...page.querySelectorAll(".view")].filter(view => view.offsetHeight);
  const lines = cell => {
    const range = page.createRange();
    range.selectNodeContents(cell);
    return range.getClientRects().length;
  };
  page.querySelector('[name=axis][value="1"]').click();
  const [view] = open(), slider = view.querySelector("[type=range]");
  slider.value = slider.max;
  slider.dispatchEvent(new Event("input"));
  const warped = view.querySelector(".warped.only-warped"), box = warped.getBoundingClientRect();
  const flips = [0, 1, 2].map(() => {
    const opacity = style(warped).opacity;
    page.elementFromPoint(box.x + 30, box.y + 30).click();
    return opacity;
  });
  document.body.textContent = JSON.stringify({
    open: open().map(view => view.className),
    slice: view.querySelector("output").value,
    position: style(warped).backgroundPositionY,
    grids: [...view.querySelectorAll("path")].map(path => style(path).display != "none"),
    aspect: (box.width / box.height).toFixed(2),
    flips,
    timeLines: lines(page.querySelector(".time td:nth-child(2)")),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
};</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_slices_move_and_images_flip_in_a_browser_as_narrow_as_a_phone(tmp_path, planes):
    written(tmp_path, planes)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)
    words = ["chromium", *(f"--{flag}" for flag in flags.split())]
    words += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    shown = subprocess.run(words, capture_output=True, text=True, timeout=90).stdout
    assert json.loads(shown.split("<body>")[1].split("</body>")[0]) == {
        "open": ["view axis1"],
        "slice": str(planes[1].numbers[-1]),
        "position": "100%",
        "grids": [False] * (len(planes[1].numbers) - 1) + [True],
        "aspect": "0.91",
        "flips": ["0", "1", "0"],
        "timeLines": 1,
        "overflow": 0,
    }


def test_the_fill_beyond_the_moving_image_does_not_tint_the_overlay():
    fixed = np.linspace(-1000, 400, 1000)
    warped = np.where(np.arange(1000) % 7 == 3, -3000, fixed)
    np.testing.assert_allclose(*figures.windows(fixed, warped), atol=5)
