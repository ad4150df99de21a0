"""A C99 header and source that run a design exactly as its `Estimator` does."""

import os
from pathlib import Path

from designkit.core.errors import DesignError, InputError
from designkit.io.writing import replacing
from designkit.program.c.spelling import prefix
from designkit.result import Result, Subject
from designkit.workflows.export_files import c_files
from designkit.workflows.export_ownership import check_free, stamped

_ENDINGS = {"header": ".h", "source": ".c", "schedule": "_schedule.c"}


def export_c(
    subject: Subject,
    folder: str | os.PathLike[str],
    *,
    name: str = "observer",
    schedule: bool = False,
    force: bool = False,
) -> list[Path]:
    """Write a discrete observer, and any controller, as C99.

    The precision, the kind of signals and any schedule are those of the result; see `Result.of`.

    Parameters
    ----------
    subject : Result, Observer or Compensator
        What to export.
    folder : path
        Where to write NAME.h and NAME.c. It is made if it is missing.
    name : str
        Of the files, and the prefix of every name in them.
    schedule : bool
        Also write NAME_schedule.c, with the model and the gain as functions of the parameters. A result that names
        the parameters to schedule on always has this file. Otherwise a schedule that is refuted stops the export,
        and one that is not decided leaves a warning in the header.
    force : bool
        Export although the design fails, and replace files that are not this design's unedited export.

    Returns
    -------
    list of Path
        The files that were written.

    Raises
    ------
    InputError
        For a continuous observer, or where other files are in the way.
    DesignError
        For a design that fails, or that has no numbers.

    Examples
    --------
    >>> import designkit as dk
    >>> observer = dk.place_observer(dk.Plant(A=-1, B=1, C=1), [-10], sample_time=0.01)
    >>> [path.name for path in dk.export_c(observer, "firmware", name="lag")]
    ['lag.h', 'lag.c']
    """
    result, design, name = Result.of(subject), name, prefix(name)
    if result.observer is None:
        raise InputError("is missing; there is nothing to export.", "observer")
    if result.observer.sample_time is None:
        raise InputError("is missing. C runs a discrete observer: set a sample time.", "observer.sample_time")
    result = result.with_schedule() if schedule else result
    if result.verdict != "pass" and not force:
        raise DesignError(
            f"The design fails, so nothing was written. {result.conclusion} Use `force` to export anyway."
        )
    try:
        contents = c_files(result, name)
    except OverflowError as error:
        raise DesignError(str(error)) from None
    kinds = {Path(folder, name + _ENDINGS[kind]): kind for kind in contents}
    for path, kind in () if force else kinds.items():
        check_free(path, kind, design)
    with replacing(*kinds, inputs=result.sources) as drafts:
        for draft, content in zip(drafts, contents.values(), strict=True):
            draft.write_text(stamped(content, design), encoding="utf-8")
    return list(kinds)
