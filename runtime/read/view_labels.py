"""What the names of a scan's files say of each view: its number, and perhaps its angle."""

import re
from decimal import Decimal

import numpy as np

from ihqsp.runtime.read.folders import LEAST_VIEWS, Series, steps_of
from ihqsp.runtime.read.scan_file import Labels, Request

_LEAST_SPAN_DEG, _LARGEST_DEG = 30, 1080
_BEFORE_ANGLE = re.compile(r"(?<![a-z])(ang(le)?|theta|tilt|rot(ation)?|phi|omega|deg)[-_ =]*$")
_AFTER_ANGLE = re.compile(r"[-_ ]?(deg|°)")
_BEFORE_OTHER = re.compile(r"sino|(?<![a-z])([xyzt]|slice|row|height|time|pos)[-_ =]*$")
_OTHER_UNIT = re.compile(r"[-_ ]?([mnuµ]?[ms]|k?e?v|sec|min|h)(?![a-z])")
# A name cannot always hold a point, so some write 12p5 or 12,5, or 012_500 before a counter.
_OTHER_POINT = re.compile(r"(?<=\d)[p,](?=\d)|(?<=(?<!\d)\d{3})_(?=\d{3}_\d+$)|(?<=\d)_(?=\d+deg)")


def labels_of(series: Series) -> Labels:
    if len(series) < LEAST_VIEWS:
        return Labels(series.paths)
    pointed = Series([path.with_stem(_OTHER_POINT.sub(".", path.stem)) for path in series.paths])
    if len({Series([path]).pattern for path in pointed.paths}) > 1:
        pointed = series
    columns, texts = pointed.counters, pointed.name.lower().split("#")
    could_be, plain = [], []
    for place, (values, before, after) in enumerate(zip(columns, texts, texts[1:], strict=False)):
        is_marked = _AFTER_ANGLE.match(after) or (_BEFORE_ANGLE.search(before) and not _run(values))
        is_wide = max(values) - min(values) >= _LEAST_SPAN_DEG and not _OTHER_UNIT.match(after)
        is_wide &= not _BEFORE_OTHER.search(before)
        is_varied = 2 * len({*values}) > len(values) and max(map(abs, values)) <= _LARGEST_DEG
        if is_varied and (is_marked or is_wide):
            could_be.append(place)
            if is_marked or min(values) < 0 or not _are_whole(values):
                plain.append(place)
    counting = [k for k, values in enumerate(columns) if k not in plain and _counts(values)]
    counter = min(counting, key=lambda k: max(columns[k]) - min(columns[k]), default=None)
    places = plain or [place for place in could_be if place != counter] or could_be
    return Labels(
        series.paths,
        None if counter is None else list(map(int, columns[counter])),
        np.array(columns[places[0]], np.float64) if len(places) == 1 else None,
        len(plain) == 1,
    )


def in_order_of_views(series: Series, request: Request) -> Series:
    """By their counter. An arc is walked by angle, so with one the names' own order stays."""
    labels = labels_of(series)
    if request.options.angles is None and "arc_deg" in request.given:
        return series
    if labels.counters is None or (not labels.are_angles and not _run(labels.counters)):
        return series
    ordered = sorted(zip(labels.counters, series.paths, strict=True))
    return Series([path for _, path in ordered], series.folder)


def _are_whole(values: list[Decimal]) -> bool:
    return all(value.as_tuple().exponent == 0 for value in values)


def _counts(values: list[Decimal]) -> bool:
    return _are_whole(values) and len({*values}) == len(values)


def _run(values: list[Decimal] | list[int]) -> bool:
    """Whether they mostly follow each other, as a counter's values do."""
    steps = steps_of(sorted(map(Decimal, values)))
    return min(values) >= 0 and 2 * steps.count(Decimal(1)) > len(steps)
