"""The echo of the perfectly matched layer, against a grid so large that none returns in time.

python -m benchmarks.waveform_layer
"""

import numpy as np

from apps.waveform.survey import Survey
from apps.waveform.wave import Propagator

SIDE, MARGIN, SAMPLES = 60, 85, 130
RECEIVERS = [(x, y) for x in (0, 10, 30, 59) for y in (0, 30, 45, 59)]


def echo(source):
    """The largest error in any trace, over that trace's peak. Positions are in cells."""

    def traces(margin):
        places = (Survey.spacing * (np.add(cells, margin) + 0.5) for cells in ([source], RECEIVERS))
        survey = Survey(*places, shape=(SIDE + 2 * margin,) * 2, samples=SAMPLES)
        return Propagator(survey).forward(np.zeros(survey.shape), 0)

    bounded, free = traces(0), traces(MARGIN)
    return float(np.max(np.abs(bounded - free).max(axis=0) / np.abs(free).max(axis=0)))


if __name__ == "__main__":
    print("| source's cell | echo |\n| --- | --- |")
    for cell in (30, 30), (8, 12), (1, 1):
        print(f"| {cell} | {echo(cell):.2%} |")
