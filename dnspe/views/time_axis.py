"""Ticks at round clock times, in this machine's zone and right across a change of summer time."""

from datetime import datetime, timedelta

_DAY = 86_400
_STEPS = (
    1,
    2,
    5,
    10,
    15,
    30,
    60,
    120,
    300,
    600,
    900,
    1_800,
    3_600,
    7_200,
    10_800,
    21_600,
    43_200,
    _DAY,
    2 * _DAY,
    7 * _DAY,
)
_MOST_TICKS = 5


def time_ticks(start: float, end: float) -> list[tuple[float, str]]:
    """Each has its clock time, and its date where that is new."""
    least = (end - start) / _MOST_TICKS
    step = next((step for step in _STEPS if step >= least), _DAY * round(least / _DAY))
    midnight = datetime.fromtimestamp(start).replace(hour=0, minute=0, second=0, microsecond=0)
    if step < _DAY:
        first = start + (midnight.timestamp() - start) % step
        times = [first + step * index for index in range(_MOST_TICKS + 1)]
    else:  # Days differ in length.
        times = [(midnight + timedelta(seconds=_DAY + step * index)).timestamp() for index in range(_MOST_TICKS + 1)]
    ticks, last_day = [], ""
    for time in [time for time in times if time <= end] or [start]:
        moment = datetime.fromtimestamp(time)
        day, clock = f"{moment:%Y-%m-%d}", f"{moment:%H:%M:%S}" if step < 60 else f"{moment:%H:%M}"
        ticks.append((time, day if step >= _DAY else clock if day == last_day else f"{clock}\n{day}"))
        last_day = day
    return ticks
