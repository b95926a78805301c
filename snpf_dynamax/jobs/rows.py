"""A recording's row of a batch's summary, and the file that remembers it."""

import json
import time
from pathlib import Path

import numpy as np

from snpf_dynamax.core.files import atomic_path
from snpf_dynamax.core.tables import write_csv
from snpf_dynamax.core.warnings import SnpfWarning, warnings_kept
from snpf_dynamax.decoder.scores import CategoryScore
from snpf_dynamax.decoder.statistics.permutation import score_tests
from snpf_dynamax.jobs.fingerprint import fingerprint
from snpf_dynamax.jobs.job import Job, Outcome, Outputs

Row = dict[str, str | float]

_FORMAT = {"format": "snpf-batch-row", "version": 2}  # rows of other versions are done again
_FIRST = ("recording", "result", "units", "bins", "median_error", "rmse", "coverage")
_LAST = ("seconds", "warnings", "error")


def row_of(job: Job, outputs: Outputs) -> tuple[Row, bool]:
    """Decode, unless an earlier run did just that, and say which. A worker runs this."""
    assert outputs.result is not None
    memo, start = outputs.result.with_suffix(".json"), time.perf_counter()
    try:
        with warnings_kept(is_shown=False) as given:
            recording = job.load()
            stamp = _FORMAT | {"fingerprint": fingerprint(job, recording)}
            written = [path.name for path in outputs if path]
            if row := _remembered(memo, stamp, written):
                return row, False
            memo.unlink(missing_ok=True)  # or it would vouch for files that are half replaced
            outcome = job.run(recording, outputs, progress=False)
            job.draw(recording, outcome, outputs, given)
        row = {"result": outputs.result.name, **_scores(outcome), "warnings": _joined(given)}
        row["seconds"] = round(time.perf_counter() - start, 2)
        with atomic_path(memo) as scratch:
            scratch.write_text(json.dumps(stamp | {"files": written, "row": row}, indent=1))
    except Exception as error:  # whatever a file brings about, it costs only its own row
        return failure(error), True
    return row, True


def failure(error: BaseException) -> Row:
    is_explained = isinstance(error, ValueError | OSError | ImportError) and str(error)
    return {"error": " ".join((str(error) if is_explained else repr(error)).split())}


def _joined(given: list[SnpfWarning]) -> str:
    return " | ".join(dict.fromkeys(map(str, given)))


def _remembered(memo: Path, stamp: dict, wanted: list[str]) -> Row | None:
    try:
        saved = json.loads(memo.read_text())
        is_whole = all(name in saved["files"] and memo.with_name(name).is_file() for name in wanted)
        return dict(saved["row"]) if is_whole and stamp.items() <= saved.items() else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _scores(outcome: Outcome) -> Row:
    result = outcome.result
    row: Row = {"units": len(result.unit_names), "bins": len(result.time)}
    is_smoothed = result.smoothed_means is not None
    for prefix in ["", "smoothed_"][: result._is_scored * (1 + is_smoothed)]:
        has_distances = not result._space.is_categorical.all()
        by_suffix = {"": result.score(bool(prefix))._asdict()} if has_distances else {}
        for name, score in result.column_scores(bool(prefix)).items():
            if len(result.training_mean) > 1 or isinstance(score, CategoryScore):
                by_suffix[f"_{name}"] = score._asdict()
        for suffix, scores in by_suffix.items():
            kept = [x for x in scores if not (prefix and x.startswith(("baseline", "unrecorded")))]
            row |= {prefix + measure + suffix: scores[measure] for measure in kept}
    tests = [] if outcome.chance is None else score_tests(outcome.chance, result)
    for kind, test in tests:
        prefix = "smoothed_" if kind == "smoothed" else ""
        suffix = "" if test.name == tests[0][1].name else f"_{test.name}"
        row[f"{prefix}p_value{suffix}"] = test.p_value
    return row


def as_columns(rows: list[Row]) -> dict[str, np.ndarray]:
    """A number that a row lacks is NaN, and such a text is empty."""
    others = [name for row in rows for name in row if name not in _LAST]
    columns = {}
    for name in dict.fromkeys([*_FIRST, *others, *_LAST]):
        blank = "" if name in ("recording", "result", "report", "warnings", "error") else np.nan
        columns[name] = np.array([row.get(name, blank) for row in rows], object)
    return columns


def write_summary(path: Path, rows: list[Row]) -> None:
    write_csv(path, as_columns(rows))
