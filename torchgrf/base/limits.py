"""The sizes past which input is refused at once. They lie well above real use, so to pass one is likely a mistake."""

from torchgrf.base.errors import check_count

LIMITS = {"tasks": 10_000, "classes": 2_000, "columns": 25_000, "levels": 2_000}
NOT_AN_ID = "A task is a kind of value that many rows share. Check that the tasks are not the ids of the rows."


def check_limit(subject: str, count: int, what: str, remedy: str) -> None:
    """Refuse the `subject` if its `count` of `what`, which is a key of `LIMITS`, is too high."""
    if count > LIMITS[what]:
        raise ValueError(f"{subject} has {count:,} {what}, but the limit is {LIMITS[what]:,}. {remedy}")


def check_outputs(outputs: int) -> None:
    """Refuse anything but a possible number of outputs."""
    check_count("outputs", outputs, 1)
    check_limit(f"A model with outputs={outputs}", outputs, "tasks", NOT_AN_ID)
