"""The network's admittance matrix, without its loads and generators. Rows are OpenDSS's nodes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def node_rows(dss: Any) -> dict[str, int]:
    return {name.lower(): row for row, name in enumerate(dss.Circuit.YNodeOrder())}


def branches(dss: Any) -> Iterator[None]:
    """Makes each line, transformer, capacitor and reactor the active element in turn."""
    more = dss.Circuit.FirstPDElement()
    while more > 0:
        yield
        more = dss.Circuit.NextPDElement()


def admittance(dss: Any, elements: Iterable[object]) -> Any:
    """The sum over those elements, each of which is the active one as it comes."""
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0, complex)]
    for _ in elements:
        nodes = np.array(dss.CktElement.NodeRef())
        rows.append(np.tile(nodes, len(nodes)))
        columns.append(np.repeat(nodes, len(nodes)))
        values.append(np.array(dss.CktElement.YPrim()).view(complex))
    size = dss.Circuit.NumNodes() + 1  # node 0 is the ground
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csc_matrix((np.concatenate(values), places), (size, size))[1:, 1:]


def factorised(y: Any) -> Any:
    """A leak to ground keeps a floating or a dead section from making it singular."""
    return splu(sparse.csc_matrix(y + sparse.diags(1e-12 * np.abs(y.diagonal()) + 1e-9)))
