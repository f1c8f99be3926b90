"""The text that a run prints last. Its length has a bound, however much has failed."""

from tests.on_gpu.runner import FAILED

REHEARSAL = "REHEARSAL on the CPU. No GPU ran anything, and the times mean nothing."
MOST_CHARACTERS = 10_000
_PEERS = ("astra", "pytorch")  # the first that ran sets the target


def _causes(causes, characters):
    """One fault often fails many checks with the same words. Each wording is given once."""
    checks = {}
    for cause in causes:
        checks.setdefault(cause.partition(": ")[2] or cause, []).append(cause)
    lines = []
    for index, (first, *others) in enumerate(checks.values()):
        if characters < 80:
            return [*lines, f"    and {len(checks) - index} more causes"]
        lines.append(
            f"    {first[: min(characters, 700)]}" + f" (and {len(others)} more)" * bool(others)
        )
        characters -= len(lines[-1])
    return lines


def _part_line(name, part):
    checks = f"{part.get('checks_passed', 0)} of {part['checks']}" if "checks" in part else ""
    verdict = part["verdict"].upper() if part["verdict"] == FAILED else part["verdict"]
    line = f"{name:16}{verdict:8}{checks:>11}{part['seconds']:6.0f} s"
    if errors := part.get("largest_errors"):
        worst = max(errors, key=errors.get)
        line += f"   largest error {errors[worst]:.1e} ({worst})"
    return line


def _times(times):
    return " / ".join(
        f"{times[key]:.3g}" if key in times else "-" for key in ("call_ms", "kernels_ms")
    )


def _against_target(timings):
    ours = timings.get("ihqsp", {})
    if {"target_ms", "call_ms"} <= ours.keys():
        return (
            f"{ours['target_ms']:g} {'met' if ours['call_ms'] <= ours['target_ms'] else 'MISSED'}"
        )
    for peer in _PEERS:
        for key in ("kernels_ms", "call_ms"):
            if key in ours and key in timings.get(peer, {}):
                return f"{peer}'s {'met' if ours[key] <= timings[peer][key] else 'MISSED'}"
    return ""


def _timing_lines(parts):
    rows = {}
    for part in parts.values():
        for what, timings in part.get("timings", {}).items():
            rows.setdefault(what, {}).update(timings)
    columns = "ihqsp", *_PEERS
    if rows:
        yield f"\n{'ms, call / kernels':36}{''.join(f'{one:18}' for one in columns)}target"
    for what, timings in rows.items():
        cells = "".join(f"{_times(timings[one]) if one in timings else '':18}" for one in columns)
        yield f"{what:36}{cells}{_against_target(timings)}".rstrip()


def summarise(run, footer):
    parts = run["parts"]
    failed = [name for name, part in parts.items() if part["verdict"] == FAILED]
    title = REHEARSAL if run.get("is_rehearsal") else run["card"]
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    head = ["----- Paste this summary into a bug report -----", title, versions]
    head.append(f"source {run['source']}, {run['date']}\n")
    tail = [*_timing_lines(parts), "", *footer]
    tail.append(f"FAILED: {', '.join(failed)}" if failed else "Nothing failed.")
    tail += [REHEARSAL] * (title == REHEARSAL)
    lines = {
        name: [_part_line(name, part), *(f"    {note[:200]}" for note in part.get("notes", [])[:3])]
        for name, part in parts.items()
    }
    spare = MOST_CHARACTERS - len("\n".join([*head, *tail, *map("\n".join, lines.values())]))
    share = spare // max(sum("causes" in part for part in parts.values()), 1) - 60
    for name, part in parts.items():
        lines[name] += _causes(part.get("causes", []), share)
    return "\n".join([*head, *map("\n".join, lines.values()), *tail])
