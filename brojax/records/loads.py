"""A queue's load, the share of time that its server is busy, and what that says of the units."""

from typing import NamedTuple

import numpy as np

from brojax.base.text import figure
from brojax.tables import DataError
from brojax.tables.durations import UNITS
from brojax.tables.messages import log

# The loads that are plausible. Units are 60 times apart, so at most one gives a load between these.
MIN_LOAD, MAX_LOAD = 0.1, 2.0
# Beyond these, the next unit would bring the load to the plausible side of that bound.
TOO_IDLE, TOO_BUSY = MAX_LOAD / 60, MIN_LOAD * 60


class Times(NamedTuple):
    """Times or lengths of time, with what the file shows of their unit.

    Attributes:
        scale: The seconds in one unit, or NaN if nothing says.
        ambiguous: Whether all were like 1:30, and so read as m:ss, though they could be h:mm.
    """

    values: np.ndarray
    scale: float
    ambiguous: bool = False

    def possible_scales(self) -> list[float]:
        """The values that `scale` could have, from the smallest."""
        if np.isnan(self.scale):
            return list(UNITS.values())
        return [1.0, 60.0] if self.ambiguous else [self.scale]


def in_one_unit(gaps: Times, services: Times, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """Both in the larger of their units, and that unit's name, which is "" if neither shows one.

    Where only one shows its unit, the other's is the one that gives a plausible load.
    """
    if np.isnan(gaps.scale) and np.isnan(services.scale):
        return gaps.values, services.values, ""
    bare_load = _load(gaps.values, services.values)
    loads = {
        (gap_scale, service_scale): bare_load * service_scale / gap_scale
        for gap_scale in gaps.possible_scales()
        for service_scale in services.possible_scales()
    }
    plausible = [scales for scales, load in loads.items() if MIN_LOAD <= load <= MAX_LOAD]
    chosen = default = next(iter(loads))
    if plausible and not (gaps.ambiguous and services.ambiguous):
        chosen = plausible[0]
    gap_scale, service_scale = chosen
    scale = max(chosen)
    unit_names = {seconds: unit for unit, seconds in UNITS.items()}

    def warn(subject: str, assumed: float) -> None:
        log.warning(
            f"{name}: {subject} are taken to be in {unit_names[assumed]}, "
            f"so the server is busy {loads[chosen]:.0%} of the time. --time-unit settles it."
        )

    for subject, times, assumed in (
        ("the gaps", gaps, gap_scale),
        ("the service times", services, service_scale),
    ):
        if np.isnan(times.scale):
            if not plausible:
                raise DataError(f"{name}: {subject} have no unit. Give it with --time-unit.")
            warn(subject, assumed)
    if chosen != default and not np.isnan([gaps.scale, services.scale]).any():
        warn("times such as 1:30", scale)
    unit = unit_names[scale].removesuffix("s")
    return gaps.values * gap_scale / scale, services.values * service_scale / scale, unit


def warn_of_load(gaps: np.ndarray, services: np.ndarray, unit: str, name: str) -> None:
    """Warn if one server could not have coped, or is nearly idle and the units are unknown."""
    load = _load(gaps, services)
    # For exponential times, this is the standard error of the load's logarithm.
    standard_error = np.sqrt(1 / len(gaps) + 1 / len(services))
    overloaded = load > np.exp(2 * standard_error)
    if not (overloaded or (load < TOO_IDLE and not unit)):
        return
    message = f"{name}: one server would be busy {figure(100 * load)}% of the time."
    if overloaded:
        message += " If several served, the answer is for one who does the work of all."
    if not unit or load > TOO_BUSY:
        message += " If the columns' units differ, end their names with them, as in gap_minutes."
    log.warning(message)


def _load(gaps: np.ndarray, services: np.ndarray) -> float:
    """The mean service time over the mean gap, or NaN if all gaps are 0."""
    return float(np.nanmean(services) / (np.nanmean(gaps) or np.nan))
