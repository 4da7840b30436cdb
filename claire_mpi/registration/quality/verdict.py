"""Reasons to look at a result before using it. Each says what is odd, then what to try."""

from collections.abc import Iterator, Mapping
from typing import Any

from claire_mpi.optimize.run import LINE_SEARCH_FAILED
from claire_mpi.registration.method import STARTS, Settings
from claire_mpi.text import flag

Summary = Mapping[str, Any]

BEYOND_CHANCE = {2: 0.14, 3: 0.2}
"""By this much the agreement under the smoothed map must exceed that of the shifted pair."""
STAINS = 2.4
"""Two stains share little detail, and are right if they agree this many times as by chance."""
LINEAR_SHARE = 0.3
"""A map that cannot deform has no way to fake agreement, and needs this share of that."""
MOSTLY, HARDLY = 0.45, 0.08
"""One image must be mostly compared, as a slab within a whole head is, and neither hardly."""
BOLD = 2.5
"""After a large turn or change of size, agreement must be this many times that by chance."""


def doubts(summary: Summary, settings: Settings) -> list[str]:
    found = [*_on_the_match(summary), *_on_the_start(summary, settings), *_on_the_solve(summary)]
    errors = summary.get("landmark_errors_voxels") or [0]
    if settings.transform == "deformable" and max(errors) > 1:
        found.append(
            f"landmark pair {errors.index(max(errors)) + 1} ends {max(errors):.1f} voxels apart;"
            " check that the rows of both tables correspond"
        )
    return found


def _on_the_match(summary: Summary) -> Iterator[str]:
    evidence, ndim = summary["evidence"], len(summary["motion"]["stretches"])
    shares = evidence["fixed_compared"], evidence["moving_compared"]
    if max(shares) < MOSTLY or min(shares) < HARDLY:
        yield (
            f"only {shares[0]:.0%} of the fixed image and {shares[1]:.0%} of the moving one are"
            f" compared; check their positions and masks, or give {flag('--landmarks')}"
        )
    needed = BEYOND_CHANCE[ndim] * (1 if summary["iterations"] else LINEAR_SHARE)
    # Smooth images agree even when shifted, which leaves less room above chance.
    smooth, chance = evidence["smooth_agreement"], evidence["chance_agreement"]
    stains = ndim == 2 and smooth > max(STAINS * chance, 0.13)
    if smooth < min(chance + needed * (1 - chance), 0.9) and not stains:
        yield (
            "the images agree hardly more than unrelated ones would; check that they show the"
            f" same thing, or give {flag('--landmarks')}"
        )
    if "search_gap" in evidence:
        searched, gap = evidence["search_agreement"], evidence["search_gap"]
        elsewhere = gap > 0.07 and searched > 1.2 * evidence["start_agreement"]
        if elsewhere or (gap > 0.02 and searched > smooth + 0.05):
            yield (
                "a search finds an alignment that fits better than the given start led to;"
                f" run again without {flag('--initial')}"
            )


def _on_the_start(summary: Summary, settings: Settings) -> Iterator[str]:
    motion = summary["motion"]
    stretches, flat = motion["stretches"], len(motion["stretches"]) == 2
    if motion["mirror_fits_better"]:
        remedy = (
            f"give three {flag('--landmarks')}" if flat else "check left and right in both headers"
        )
        yield f"the mirror image of the moving scan fits better; {remedy}"
    searched = settings.initial in STARTS and settings.warm_start is None
    if not searched:
        return
    # Among many turns and sizes, some fit by chance: a bold one must earn its place.
    smooth, chance = (summary["evidence"][f"{kind}_agreement"] for kind in ("smooth", "chance"))
    weak = smooth < min(BOLD * chance, 0.8)
    # A half turn undoes a flip of anything nearly symmetric, and leaves left and right exchanged.
    flipped = (
        smooth < min(3 * chance, 0.8) and motion["turn_degrees"] > 150 if flat else smooth < 0.93
    )
    if motion["turn_degrees"] > 75 and (weak or flipped):
        yield (
            f"the initial alignment turns by {motion['turn_degrees']:.0f} degrees; check the"
            " headers' orientations, as a mirror image would go unnoticed, or give"
            f" {flag('--landmarks')}"
        )
    least, most = min(stretches), max(stretches)
    low, high = (0.65, 1.55) if weak else (0.45, 2.2)
    if not low < least <= most < min(high, 1.7 * least):
        yield (
            f"the initial alignment scales lengths by {least:.2g} to {most:.2g};"
            f" check the headers' voxel sizes, or try {flag('--initial', 'rigid')}"
        )


def _on_the_solve(summary: Summary) -> Iterator[str]:
    if summary["folded_voxels"]:
        yield (
            f"the map folds at {summary['folded_voxels']:,} voxels;"
            f" raise {flag('--beta')}, or set a {flag('--det-bound')}"
        )
    reason = summary["stop_reason"]
    settled = summary["converged"]
    if reason == LINE_SEARCH_FAILED:
        # After real progress, the search has only met the gradient's discretisation error.
        progress = summary["iterations"] > 0 and summary["relative_mismatch"] < 0.95
        settled = progress or summary["evidence"]["agreement"] > 0.98
    if not settled:
        remedy = flag("--max-iterations") if "limit" in reason else flag("--beta")
        yield f"the solver stopped before it converged ({reason}); raise {remedy}"
