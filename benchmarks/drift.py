"""Real ripples planted in an hour of real, looped LFP whose amplitude drifts by 30%.

    python benchmarks/drift.py

The model is fitted on other stretches and other ripples, and uses the LFP alone.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from oe_replay_plugin._analysis.scoring import score
from tests.helpers.real_ripples import events, held_out, model, with_ripples

SECONDS, PART_S = 3600, 600


def main() -> None:
    lfp, truth = with_ripples(held_out(SECONDS), 1)
    print(
        "| Amplitude at the end | Found in the first 10 minutes | In the last | False a minute |\n"
        "|---|---|---|---|"
    )
    for change in (0.7, 1.0, 1.3):
        found = events(model(), lfp * np.linspace(1, change, len(lfp))[:, None])
        first, last = (
            score(found, truth[truth[:, 0] // PART_S == part], PART_S).recall
            for part in (0, SECONDS // PART_S - 1)
        )
        false = score(found, truth, SECONDS).false_count / (SECONDS / 60)
        print(f"| {change:.0%} | {first:.1%} | {last:.1%} | {false:.2f} |", flush=True)


if __name__ == "__main__":
    main()
