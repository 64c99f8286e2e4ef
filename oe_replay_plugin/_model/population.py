"""The default design's spikes: population bursts, and every fixed number of their model.

The equations are in docs/model.md. Each number has its unit in its name, or is a pure number, and
one of three origins:

- convention: the field's usual value.
- design: set from the time scale or the arithmetic that the comment names, and not searched.
- tuned: chosen by tune_bursts.py or tune_content.py, in benchmarks/animals.

A model stores the numbers that it was fitted with, so a later change leaves it as it was.
"""

from dataclasses import astuple, dataclass

from .checks import require


@dataclass(frozen=True)
class SpikeConstants:
    # (S1): whether a spike repeats a cell that has just fired.
    repeat_s: float = 0.065  # tuned
    repeat_weight: float = 2.4  # tuned
    least_intensity_hz: float = 0.16  # tuned: of any mark, so that an unseen one says nothing
    unfamiliar_hz: float = 0.01  # design: one spike in 100 s; many rarer marks are a flood

    # (S2): the population rate's mean and SD.
    smoothing_s: float = 0.0133  # convention: two such stages pass the noise of a 15 ms Gaussian
    baseline_s: float = 150.0  # tuned
    fitted_s: float = 20.0  # design: what the fitted mean and SD count for at the start
    least_dispersion: float = 1.35  # design: the least SD, over that of Poisson spikes

    # (S3) and (S4): the population's states. Sizes are in SD above the mean rate.
    quiet_share: float = 0.5  # design: of the mean rate; the results hardly depend on it
    active_sd: float = 0.49  # tuned
    switch_hz: float = 2.8  # tuned: between quiet and active
    weak_sd: float = 2.6  # tuned
    weak_onset_hz: float = 2.2  # tuned
    burst_sd: float = 3.9  # tuned: the smallest of three sizes
    size_ratio: float = 1.9  # tuned: of each size to the last
    onset_hz: float = 0.43  # tuned
    larger_share: float = 0.27  # tuned: how often each size begins, over how often the last does
    growth_hz: float = 16.0  # tuned: from a weak burst to the smallest population burst
    resize_hz: float = 9.0  # tuned
    duration_s: float = 1 / 15  # convention: the paper's 0.99 a step at 1500 Hz
    still_cm_s: float = 4.0  # convention: bursts begin half as often at this speed
    still_power: float = 4.0  # design: so 40 times less often at 10 cm/s
    still_s: float = 0.1  # design: without a speed, P(rest) lags by an event, which would lower it

    # (S5): bursts of a few cells, which are no events.
    few_onset_hz: float = 3.3  # tuned
    few_cells: float = 1.9  # tuned: with so many, another cell is half as likely to join
    few_power: float = 2.4  # tuned
    cells_s: float = 0.098  # tuned: for how long a cell is counted

    # (S6): the content of an event.
    stray_share: float = 0.1  # design: spikes that ignore the place; one costs at most odds of 10
    repeat_share: float = 0.02  # tuned: what a repeat says of the place, over what a new cell does
    content_least_hz: float = 0.15  # tuned: a mark much rarer than this in running says nothing
    content_change_hz: float = 0.5  # design: from a place to none or back, rare within an event

    # (S7): the place of an animal that is not tracked.
    walk_cm: float = 7.0  # tuned: in a second, along a track
    open_walk_cm: float = 20.0  # design: in an open field, which has no drift; tried on RatGPS
    run_cm_s: float = 25.0  # convention: a rat's pace on a track
    turn_hz: float = 0.7  # design: a run lasts a second or two
    rest_hz: float = 0.02  # design: into rest or out of it, about once a minute
    running_weight: float = 0.7  # tuned: the power to which the likelihood is raised
    running_floor: float = 0.05  # design: of a mark's mean intensity, found in any place
    running_least_hz: float = 0.02  # design: one spike in a minute of running

    def __post_init__(self) -> None:
        require(all(0 <= value < 1e12 for value in astuple(self)), "constants must not be negative")
        times_s = self.repeat_s, self.smoothing_s, self.baseline_s, self.duration_s, self.cells_s
        require(min(*times_s, self.fitted_s, self.still_s) > 0, "time constants must be positive")


SPIKES = SpikeConstants()


@dataclass(frozen=True)
class Population:
    """What `fit` measures of the population's spiking.

    Attributes:
        mean_hz, sd_hz: of the smoothed rate of all spikes, from which (S2) starts.
        with_ripple: the share of the bursts that come with a ripple.
        with_burst: the share of the ripples that come with a burst.
        content_threshold: an event is a replay once P(content) has reached this.
    """

    mean_hz: float
    sd_hz: float
    with_ripple: float = 0.0
    with_burst: float = 0.0
    content_threshold: float = 0.95
    constants: SpikeConstants = SPIKES

    def __post_init__(self) -> None:
        require(self.mean_hz > 0 and self.sd_hz >= 0, "the population rate must be positive")
        shares = self.with_ripple, self.with_burst, self.content_threshold
        require(all(0 <= share < 1 for share in shares), "shares must lie in [0, 1)")
