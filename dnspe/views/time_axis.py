"""Ticks at round clock times, in this machine's zone and right across a change of summer time."""

from datetime import datetime, timedelta

_HOUR, _DAY = 3_600, 86_400
_SIXTIETHS = (1, 2, 5, 10, 15, 30)
_STEPS = (*_SIXTIETHS, *(60 * n for n in _SIXTIETHS), *(_HOUR * n for n in (1, 2, 3, 6, 12)), _DAY, 2 * _DAY, 7 * _DAY)
_MOST_TICKS = 5


def time_ticks(start: float, end: float) -> list[tuple[float, str]]:
    """Each has its clock time, and its date where that is new."""
    least = (end - start) / _MOST_TICKS
    step = next((step for step in _STEPS if step >= least), _DAY * round(least / _DAY))
    midnight = datetime.fromtimestamp(start).replace(hour=0, minute=0, second=0, microsecond=0)
    if step <= _HOUR:
        first = start + (midnight.timestamp() - start) % step
        times = [first + step * index for index in range(_MOST_TICKS + 1)]
    else:  # By the clock on the wall, since days differ in length.
        offsets = range(_DAY if step >= _DAY else 0, _DAY + step * (_MOST_TICKS + 1), step)
        times = [time for offset in offsets if (time := (midnight + timedelta(seconds=offset)).timestamp()) >= start]
    ticks, last_day = [], ""
    for time in [time for time in times if time <= end] or [start]:
        moment = datetime.fromtimestamp(time)
        day, clock = f"{moment:%Y-%m-%d}", f"{moment:%H:%M:%S}" if step < 60 else f"{moment:%H:%M}"
        ticks.append((time, day if step >= _DAY else clock if day == last_day else f"{clock}\n{day}"))
        last_day = day
    return ticks
