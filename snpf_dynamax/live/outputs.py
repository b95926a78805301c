"""Where live estimates go: a socket at once, and a table soon after."""

from __future__ import annotations

import csv
import io
import json
from typing import TYPE_CHECKING, TextIO

import numpy as np

from snpf_dynamax.core.optional import require
from snpf_dynamax.core.tables import rows_of
from snpf_dynamax.decoder.exports import csv_columns
from snpf_dynamax.decoder.models.average import ModelAverage
from snpf_dynamax.decoder.readout import Estimates
from snpf_dynamax.live.decoding import Rows
from snpf_dynamax.live.sockets import Address, using

if TYPE_CHECKING:
    import zmq

_MOST_QUEUED = 1000  # for each subscriber. A slower one misses estimates, and delays nothing
_LINGER_MS = 500


class Publisher:
    """A JSON object for each bin, in one frame."""

    def __init__(self, context: zmq.Context, address: Address, average: ModelAverage) -> None:
        self._socket = context.socket(require("zmq").PUB)
        self._socket.sndhwm, self._socket.linger = _MOST_QUEUED, _LINGER_MS
        self._socket.maxmsgsize = 2**10  # subscribers have nothing to say
        with using(address) as endpoint:
            self._socket.bind(endpoint)
        space = average.space
        self._dim, self._number = space.dim, 0
        names = [str(x) for x in (range(space.dim) if space.names is None else space.names)]
        fixed: dict[str, object] = {"version": 1, "columns": names}
        if (categories := space.categories) is not None:
            pairs = zip(categories.columns, categories.names, strict=True)
            fixed["categories"] = [f"{names[column]}={name}" for column, name in pairs]
        self._opening = json.dumps(fixed).removesuffix("}")

    def send(self, rows: Rows, acquisition: int) -> None:
        """Python writes a list of finite numbers as JSON does, and sooner."""
        dim, (means, covariances, probs) = self._dim, rows.estimates
        for row, time in enumerate(rows.times):
            self._number += 1
            mean, variances = means[row].tolist(), covariances[row].diagonal().tolist()
            text = (
                f'{self._opening}, "number": {self._number}, "acquisition": {acquisition}, '
                f'"time": {time}, "mean": {mean[:dim]}, "velocity": {mean[dim : 2 * dim]}, '
                f'"sd": {[abs(variance) ** 0.5 for variance in variances[:dim]]}'
            )
            if probs is not None:
                text += f', "probabilities": {probs[row].tolist()}'
            self._socket.send(f"{text}}}".encode())


class Table:
    """The columns of ``Decoded.to_csv``. The file always ends with a whole row."""

    def __init__(self, file: TextIO, average: ModelAverage, no_estimates: Estimates) -> None:
        self._file, self._average = file, average
        self._unwritten: list[Rows] = []
        headings = csv_columns(average.decoded(np.zeros(0), no_estimates))
        if file.seekable() and not "".join(headings).isascii():
            file.write("\ufeff")  # for Excel
        csv.writer(file, quoting=csv.QUOTE_ALL).writerow(headings)
        file.flush()

    def add(self, rows: Rows) -> None:
        self._unwritten.append(rows)

    def flush(self) -> None:
        if not self._unwritten:
            return
        times, estimates = zip(*self._unwritten, strict=True)
        self._unwritten = []
        result = self._average.decoded(np.concatenate(times), Estimates.in_turn(estimates))
        text = io.StringIO()
        csv.writer(text).writerows(rows_of(csv_columns(result)))
        self._file.write(text.getvalue())
        self._file.flush()
