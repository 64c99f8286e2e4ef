"""Time non_local_detector on a features file. speed.py runs this, perhaps in another Python.

    python benchmarks/speed_peer.py perf_counter FEATURES.npz FITTED_UNTIL_S SECONDS BIN_CM

It prints the seconds that a second `predict` of the same stretch takes, so that none of jax's
compiling is counted.
"""

import sys
import time

import numpy as np
from non_local_detector import Environment, NonLocalClusterlessDetector


def main(clock, path: str, fitted_until_s: float, seconds: float, bin_cm: float) -> None:
    data = dict(np.load(path))
    rate_hz, times, marks = float(data["lfp_rate"]), data["spike_times"], data["spike_marks"]
    known = np.isfinite(data["position"][:, 0])
    frames_s, x_cm = data["position_times"][known], data["position"][known, :1]

    def spikes(start_s: float, stop_s: float) -> tuple[list, list]:
        inside = (times >= start_s) & (times < stop_s)
        electrodes = data["spike_electrodes"]
        chosen = [inside & (electrodes == number) for number in np.unique(electrodes)]
        return [times[own] for own in chosen], [marks[own] for own in chosen]

    detector = NonLocalClusterlessDetector(
        environments=Environment(place_bin_size=bin_cm), sampling_frequency=rate_hz
    )
    fitted = frames_s < fitted_until_s
    detector.fit(frames_s[fitted], x_cm[fitted], *spikes(frames_s[0], frames_s[fitted][-1]))
    steps_s = fitted_until_s + np.arange(round(seconds * rate_hz)) / rate_hz
    for _ in range(2):
        began = clock()
        result = detector.predict(
            *spikes(steps_s[0], steps_s[-1]), time=steps_s, position=x_cm, position_time=frames_s
        )
        probabilities = np.asarray(result.acausal_state_probabilities)
        took_s = clock() - began
    if not np.isfinite(probabilities).all():
        sys.exit("non_local_detector's probabilities are not finite.")
    print(took_s)


if __name__ == "__main__":
    main(getattr(time, sys.argv[1]), sys.argv[2], *map(float, sys.argv[3:]))
