"""The verdict, and the warnings behind it. Each says what is wrong, and then what to try."""

from collections.abc import Iterator

from claire_mpi.optimize.run import LINE_SEARCH_FAILED
from claire_mpi.registration.method import STARTS, Method
from claire_mpi.registration.summary import Summary
from claire_mpi.text import flag, is_available

FEWEST_CONFIRMED, ODDS = {2: 0.2, 3: 0.42}, 2.5
"""This fraction must be confirmed, and so many times as much as is contradicted.

A deformed volume confirms more by chance than a 2D image does, or any image under a linear map.
"""
LARGEST_REGION = 0.11
"""A connected contradicted region of this fraction is too large to be one of chance."""
ALIKE = 0.35
"""Blocks that correlate this well on average need not have distinct matches."""
SHAPES_MEET = 0.03
"""Black-and-white shapes match once this fraction of their mismatch is left."""
MOSTLY, HARDLY = 0.45, 0.08
"""The overlap must cover the first fraction of one image, and the second of both."""
CONVINCING = 0.7
"""A large rotation or change of size needs this fraction confirmed, as some fit by chance."""

_FRACTIONS = {"a tenth": 0.1, "a seventh": 1 / 7, "a fifth": 0.2, "a quarter": 0.25}
_FRACTIONS |= {"a third": 1 / 3, "half": 0.5, "two thirds": 2 / 3, "all": 0.9}


def warnings(summary: Summary, method: Method) -> list[str]:
    """Return the reasons to look at a result before using it."""
    rules = _on_the_match, _on_the_start, _on_the_solve
    return [warning for rule in rules for warning in rule(summary, method)]


def verdict(summary: Summary, reasons: list[str]) -> str:
    if reasons:
        return "Check this result: " + "; ".join(reason.split(";")[0] for reason in reasons) + "."
    if summary.time_intervals:
        return "The images agree, and the map has no folds."
    return "The images agree."


def _or_landmarks() -> str:
    return f", or give {flag('--landmarks')}" if is_available("--landmarks") else ""


def _on_the_match(summary: Summary, method: Method) -> Iterator[str]:
    evidence, region = summary.evidence, summary.worst_region
    compared = evidence.fixed_compared, evidence.moving_compared
    if max(compared) < MOSTLY or min(compared) < HARDLY:
        yield (
            f"only {compared[0]:.0%} of the fixed image and {compared[1]:.0%} of the moving one are"
            f" compared; check their positions and masks{_or_landmarks()}"
        )
    # Smooth shapes have no distinct blocks, and are taken on their correlation.
    fewest = FEWEST_CONFIRMED[len(summary.motion.stretches) if summary.time_intervals else 2]
    unconfirmed = summary.confirmed < fewest and evidence.block_agreement < ALIKE
    if method.shapes and summary.relative_mismatch < SHAPES_MEET:
        pass  # Within a blank shape, any map that matches the outline is as good as another.
    elif unconfirmed or summary.contradicted > max(summary.confirmed / ODDS, LARGEST_REGION / 2):
        yield (
            f"only {summary.confirmed:.0%} of the image is confirmed, and"
            f" {summary.contradicted:.0%} is contradicted; check that the images show the same"
            f" thing{_or_landmarks()}"
        )
    elif region is not None and region.fraction > LARGEST_REGION:
        size = min(_FRACTIONS, key=lambda words: abs(_FRACTIONS[words] - region.fraction))
        yield (
            f"about {size} of the image, {region.place}, does not match; hide what only one image"
            f" shows with {flag('--fixed-mask')}{_or_landmarks()}"
        )
    if evidence.search_gap is not None and evidence.search_agreement is not None:
        searched, gap = evidence.search_agreement, evidence.search_gap
        elsewhere = gap > 0.07 and searched > 1.2 * evidence.start_agreement
        if method.axes and method.initial in STARTS[1:]:
            if searched > 1.1 * evidence.start_agreement and method.initial != "rigid":
                yield (
                    "the subject has also moved across the allowed axes;"
                    f" add {flag('--initial', 'rigid')}"
                )
        elif elsewhere or (gap > 0.02 and searched > evidence.smooth_agreement + 0.05):
            remedy = "compare it with a registration of this pair alone"
            if method.initial == "none":
                remedy = f"try {flag('--initial', 'affine')}"
            elif is_available("--initial"):
                remedy = f"run again without {flag('--initial')}"
            yield f"a search finds a better alignment than the initial transform led to; {remedy}"


def _on_the_start(summary: Summary, method: Method) -> Iterator[str]:
    motion = summary.motion
    planar, least, most = len(motion.stretches) == 2, min(motion.stretches), max(motion.stretches)
    if motion.mirror_fits_better:
        remedy = "check left and right in both headers"
        if planar and is_available("--landmarks"):
            remedy = f"give three {flag('--landmarks')}"
        elif planar:
            remedy = "check whether one image is flipped"
        yield f"the mirror image of the moving scan fits better; {remedy}"
    if method.initial not in STARTS or method.warm_start is not None:
        return
    weak = summary.confirmed < CONVINCING
    # A rotation by 180° undoes a flip of anything nearly symmetric, but exchanges left and right.
    smooth, chance = summary.evidence.smooth_agreement, summary.evidence.chance_agreement
    flipped = (
        smooth < min(3 * chance, 0.8) and motion.turn_degrees > 150 if planar else smooth < 0.93
    )
    if motion.turn_degrees > 75 and (weak or flipped):
        yield (
            f"the initial alignment rotates by {motion.turn_degrees:.0f} degrees; check the"
            f" headers' orientations, as a mirror image would go unnoticed{_or_landmarks()}"
        )
    low, high = (0.65, 1.55) if weak else (0.45, 2.2)
    if not low < least <= most < min(high, 1.7 * least):
        option = "--initial" if method.transform == "deformable" else "--transform"
        yield (
            f"the initial alignment scales lengths by {least:.2g} to {most:.2g};"
            f" check the headers' voxel sizes, or try {flag(option, 'rigid')}"
        )


def _on_the_solve(summary: Summary, method: Method) -> Iterator[str]:
    if summary.folded_voxels:
        remedy = f"raise {flag('--beta')}"
        if method.transform != "deformable":
            remedy = "check the initial transform"
        elif not method.det_bound:
            remedy += f", or set a {flag('--det-bound')}"
        yield f"the map folds at {summary.folded_voxels:,} voxels; {remedy}"
    if summary.velocity_scale < 1:
        yield (
            f"the deformation was reduced to {summary.velocity_scale:.0%} to keep its determinant"
            f" within bounds; raise {flag('--beta')}"
        )
    reason, settled = summary.stop_reason, summary.converged
    if reason == LINE_SEARCH_FAILED:
        # After real progress, the search has only met the gradient's discretisation error.
        progress = summary.iterations > 0 and summary.relative_mismatch < 0.95
        settled = progress or summary.evidence.agreement > 0.98
    if not settled:
        remedy = flag("--max-iterations") if "limit" in reason else flag("--beta")
        yield f"the solver stopped before it converged ({reason}); raise {remedy}"
    errors = summary.landmark_errors_voxels or [0]
    if method.transform == "deformable" and max(errors) > 1:
        yield (
            f"landmark pair {errors.index(max(errors)) + 1} ends {max(errors):.1f} voxels apart;"
            " check that the rows of both tables correspond"
        )
