"""The rows that ``--slices`` names."""

from ihqsp.engine.errors import InputError


def select_slices(text: str | None, count: int) -> list[int]:
    """Numbers and Python's start:stop:step ranges, separated by commas."""
    if text is None:
        return list(range(count))
    rows: list[int] = []
    for part in text.split(","):
        try:
            numbers = [int(word) if word.strip() else None for word in part.split(":")]
            if len(numbers) == 1:
                rows.append(range(count)[int(part)])
            elif any(abs(bound or 0) > count for bound in numbers[:2]):
                raise IndexError(part)
            else:
                rows += range(count)[slice(*numbers)]
        except IndexError:
            raise InputError(
                f"--slices {text} is out of range: the data have slices 0 to {count - 1}"
            ) from None
        except (ValueError, TypeError):
            raise InputError(
                f"--slices {text} is not understood; write a number, a range such as 10:20 or "
                "::4, or a list such as 1,8,9"
            ) from None
    if not rows:
        raise InputError(
            f"--slices {text} selects nothing; a range leaves out its end, as in Python"
        )
    return rows
