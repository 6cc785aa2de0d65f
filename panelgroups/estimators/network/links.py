"""The user's adjacency, in any of its forms, as a list of links between rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelgroups._checks import listing, one_of, plain, suggestion
from panelgroups._typing import Array
from panelgroups.data.frame.columns import as_frame, as_numbers, plain_dtype
from panelgroups.data.frame.labels import encode
from panelgroups.exceptions import PanelDataError

_MAX_CLASSES = 25
_LINKS_PER_BATCH = 20_000


@dataclass(frozen=True)
class Links:
    """``target`` influences ``source``. Sorted by source, then target."""

    n_nodes: int
    source: Array
    target: Array
    weight: Array
    code: Array  # of the link's class
    classes: tuple[str, ...] = ("all",)
    notes: tuple[str, ...] = ()

    def matrix(self, values: Array) -> sparse.csr_array:
        pointers = np.append(0, np.cumsum(np.bincount(self.source, minlength=self.n_nodes)))
        return sparse.csr_array((values, self.target, pointers), (self.n_nodes,) * 2)

    def row_normalised(self, strengths: Array) -> sparse.csr_array:
        values = self.weight * strengths[self.code]
        return self.matrix(values / np.bincount(self.source, values)[self.source])

    @property
    def n_isolated(self) -> int:
        return self.n_nodes - len(np.unique(self.source))

    def among(self, rows: Array) -> "Links":
        """The links between the listed nodes, which are numbered anew."""
        number = np.full(self.n_nodes, -1)
        number[rows] = np.arange(len(rows))
        source = number[self.source]
        target = number[self.target]
        kept = (source >= 0) & (target >= 0)
        if not kept.any():
            raise PanelDataError("The adjacency has no link between rows that are in use.")
        return replace(
            self,
            n_nodes=len(rows),
            source=source[kept],
            target=target[kept],
            weight=self.weight[kept],
            code=self.code[kept],
        )

    def by_codegree(self, most: int | None) -> "Links":
        """Classes from the number of common neighbours (Zhou, equation 1.3)."""
        linked = self.matrix(np.ones(len(self.source)))
        incoming = linked.T.tocsr()
        counts = np.zeros(len(self.source), np.int64)
        for first in range(0, len(counts), _LINKS_PER_BATCH):
            part = slice(first, first + _LINKS_PER_BATCH)
            counts[part] = (linked[self.source[part]] * incoming[self.target[part]]).sum(axis=1)
        levels, code = np.unique(np.minimum(counts, most or counts.max()), return_inverse=True)
        names = [str(level) for level in levels]
        if levels[-1] < counts.max():
            names[-1] += "+"
        return replace(self, code=code, classes=tuple(names))

    def refuse_unidentified_classes(self) -> None:
        count = len(self.classes)
        if count > _MAX_CLASSES:
            raise PanelDataError(
                f"The links fall into {count} classes, too many to give each a strength. Use at "
                f"most {_MAX_CLASSES}; with 'codegree', pass max_codegree=."
            )
        names = np.array(self.classes)
        if (empty := np.bincount(self.code, minlength=count) == 0).any():
            raise PanelDataError(
                f"The class {listing(names[empty])} has no links, so its strength is not "
                "identified. Remove it, or merge it with another."
            )
        has = sparse.csr_array((np.ones(len(self.code)), (self.source, self.code)))
        part = connected_components(has.T @ has)[1]
        if (part != part[0]).any():
            raise PanelDataError(
                f"No node has links both of class {listing(names[part != part[0]])} and of class "
                f"{listing(names[part == part[0]])}, so their relative strength is not "
                "identified. Merge classes."
            )


def read_links(adjacency: Any, classes: Any, nodes: pd.Index, directed: bool | None) -> Links:
    """``classes`` is None, a matrix, or an edge list's column or a graph's attribute."""
    one_of("directed", directed, (None, True, False))
    if type(adjacency).__module__.startswith("polars"):
        adjacency = as_frame(adjacency)
    notes: list[str] = []
    if isinstance(adjacency, pd.DataFrame) and not _is_square(adjacency, nodes):
        edges = _from_edge_list(adjacency, classes, nodes)
        notes += _unused_columns(adjacency, classes)
        if directed is None:
            directed, remarks = _infer_direction(edges)
            notes += remarks
    elif hasattr(adjacency, "is_directed"):
        listed = _graph_as_edge_list(adjacency, nodes)
        attribute = classes if isinstance(classes, str) else None
        edges = _from_edge_list(listed, attribute, nodes)
        notes += _unused_columns(listed, attribute)
        if directed and not adjacency.is_directed():
            raise ValueError("directed=True is not supported with an undirected graph.")
        directed = adjacency.is_directed() if directed is None else directed
    else:
        entries = sparse.coo_array(sparse.csr_array(_matrix("adjacency", adjacency, nodes)))
        edges = pd.DataFrame({"source": entries.row, "target": entries.col, "weight": entries.data})
    edges = edges[edges["weight"] != 0]
    if n_repeated := int(edges.duplicated().sum()):
        notes.append(
            f"{n_repeated} repeated link(s) count once. To let repeats add up, sum them into a "
            "column 'weight'."
        )
    if directed is False:
        turned = edges.rename(columns={"source": "target", "target": "source"})
        edges = pd.concat([edges, turned])
    edges = edges.drop_duplicates().sort_values(["source", "target"])
    _refuse_bad_links(edges, nodes)
    source, target = (edges[end].to_numpy(np.int64) for end in ("source", "target"))
    links = Links(
        len(nodes), source, target, edges["weight"].to_numpy(float), 0 * source, notes=tuple(notes)
    )
    if classes is None:
        return links
    labels = edges["class"] if "class" in edges else _classes_at(classes, links, nodes)
    return _with_classes(links, labels, nodes)


def link_name(source: Any, target: Any, nodes: pd.Index) -> str:
    return f"from {plain(nodes[int(source)])!r} to {plain(nodes[int(target)])!r}"


def _is_square(frame: pd.DataFrame, nodes: pd.Index) -> bool:
    return frame.shape[0] == frame.shape[1] and (len(frame) > 4 or len(frame) == len(nodes))


def _locate(labels: Any, nodes: pd.Index, role: str, complete: bool = False) -> Array:
    if nodes.has_duplicates:
        raise PanelDataError(
            f"The label {listing(nodes[nodes.duplicated()].unique())} stands for several rows, so "
            "links cannot be matched to them. Pass node= with a column of unique labels."
        )
    labels = pd.Index(labels)
    rows = nodes.get_indexer(labels)
    if (rows < 0).any():
        raise PanelDataError(
            f"{role} has the node {listing(labels[rows < 0].unique())}, which is not among the "
            f"rows' labels ({listing(nodes, 3)}). Pass node= with the column that holds the "
            "labels, or remove the node."
        )
    if complete and len(np.unique(rows)) < len(nodes):
        raise PanelDataError(
            f"{role} lacks the node {listing(nodes.delete(rows))}. Add it, with no links if it "
            "is isolated, or leave its row out."
        )
    return rows


def _from_edge_list(frame: pd.DataFrame, classes: Any, nodes: pd.Index) -> pd.DataFrame:
    if frame.shape[1] < 2:
        raise PanelDataError("An edge list needs two columns, 'source' and 'target'.")
    source, target = (_locate(frame[end], nodes, "The edge list") for end in _ends(frame))
    edges = pd.DataFrame({"source": source, "target": target, "weight": 1.0})
    if (weight := _column_called(frame, "weight", "weights")) is not None:
        edges["weight"] = as_numbers(weight, plain_dtype(frame[weight]))
    if isinstance(classes, str):
        if classes not in frame:
            raise PanelDataError(f"The links have no {classes!r}. {suggestion(classes, frame)}")
        edges["class"] = frame[classes].array
    elif np.ndim(classes) == 1:
        aligned = not isinstance(classes, pd.Series) or classes.index.equals(frame.index)
        if len(classes) != len(frame) or not aligned:
            raise PanelDataError("link_classes needs one value for each row of the edge list.")
        edges["class"] = pd.Series(classes).array
    return edges


def _column_called(frame: pd.DataFrame, *names: str) -> Hashable | None:
    """The column with one of these names, whatever its case and the spaces around it."""
    if names[0] in frame:
        return names[0]
    return next((column for column in frame if str(column).strip().lower() in names), None)


def _ends(frame: pd.DataFrame) -> list[Hashable]:
    """The columns of a link's two nodes: those that say so, or else the first two."""
    ends = [_column_called(frame, "source", "from"), _column_called(frame, "target", "to")]
    return list(frame.columns[:2]) if None in ends else ends


def _unused_columns(frame: pd.DataFrame, classes: Any) -> list[str]:
    """A note on the numbers in an edge list that could have been meant as weights."""
    if _column_called(frame, "weight", "weights") is not None:
        return []
    used = [*_ends(frame), classes if isinstance(classes, str) else getattr(classes, "name", None)]
    unused = [name for name in frame.select_dtypes("number") if name not in used]
    if not unused:
        return []
    return [
        f"The links are unweighted: {listing(unused)} was not used. To weigh them, call a column "
        "'weight'."
    ]


def _infer_direction(edges: pd.DataFrame) -> tuple[bool, list[str]]:
    """Whether an edge list is directed, and a note wherever that is a guess."""
    pairs = pd.MultiIndex.from_frame(edges[["source", "target"]]).unique()
    n_mutual = int(pairs.isin(pairs.swaplevel()).sum())
    if n_mutual == len(pairs):
        return True, []
    if n_mutual == 0:
        return False, [
            "No pair is listed in both directions, so each link was taken to run both ways; "
            "directed=True takes them as listed."
        ]
    return True, [
        f"{n_mutual // 2} pair(s) are listed in both directions and {len(pairs) - n_mutual} in "
        "one, so the links were taken as listed; directed=False makes each run both ways."
    ]


def _graph_as_edge_list(graph: Any, nodes: pd.Index) -> pd.DataFrame:
    _locate(list(graph), nodes, "The graph", complete=True)
    records = [{**data, "source": a, "target": b} for a, b, data in graph.edges(data=True)]
    frame = pd.DataFrame(records, columns=None if records else ["source", "target"])
    if (weight := _column_called(frame, "weight", "weights")) is not None:
        given = [weight in record for record in records]
        frame[weight] = frame[weight].where(given, 1.0)  # networkx's default
    return frame


def _matrix(role: str, given: Any, nodes: pd.Index) -> Any:
    if isinstance(given, pd.DataFrame):
        as_text = given.columns.astype(str)  # a CSV header turns numbers into text
        columns = given.columns
        if as_text.isin(given.index.astype(str)).all() and given.index.is_unique:
            columns = given.index[given.index.astype(str).get_indexer(as_text)]
        rows, across = (_locate(labels, nodes, role, True) for labels in (given.index, columns))
        given = given.to_numpy()[np.ix_(np.argsort(rows), np.argsort(across))]
    given = given if sparse.issparse(given) else np.asarray(given)
    if given.shape != (len(nodes),) * 2:
        raise PanelDataError(
            f"{role} must be {len(nodes)} by {len(nodes)}, a row and a column for each row of the "
            f"data, but has the shape {given.shape}."
        )
    return given.astype(float) if role == "adjacency" else given


def _classes_at(classes: Any, links: Links, nodes: pd.Index) -> pd.Series:
    if isinstance(classes, str):
        raise ValueError(
            f"link_classes={classes!r} needs an edge list or a graph. Give a matrix, or 'codegree'."
        )
    matrix = _matrix("link_classes", classes, nodes)
    is_sparse = sparse.issparse(matrix)
    matrix = sparse.csr_array(matrix) if is_sparse else matrix
    labels = pd.Series(matrix[links.source, links.target])
    listed = pd.Series(pd.unique(matrix.data if is_sparse else matrix.ravel())).dropna()
    fillers = [0, "", matrix[0, 0]]  # what stands where there is no link
    declared = pd.concat([labels.dropna().drop_duplicates(), listed[~listed.isin(fillers)]])
    return labels.astype(pd.CategoricalDtype(sorted(declared.unique())))


def _with_classes(links: Links, labels: pd.Series, nodes: pd.Index) -> Links:
    if isinstance(labels.dtype, pd.CategoricalDtype):
        code = labels.cat.codes.to_numpy(np.int64)
        names = labels.cat.categories
    else:
        coded = encode("link_classes", labels)
        code = coded.codes
        names = coded.labels
    if (code < 0).any():
        at = np.argmax(code < 0)
        raise PanelDataError(
            f"The link {link_name(links.source[at], links.target[at], nodes)} has no class. "
            "Give every link one."
        )
    texts = (f"{name:g}" if isinstance(name, float) else str(name) for name in names)
    return replace(links, code=code, classes=tuple(texts))


def _refuse_bad_links(edges: pd.DataFrame, nodes: pd.Index) -> None:
    if edges.empty:
        raise PanelDataError("The adjacency has no link. Check how it was built.")
    faults = {
        "has a negative, infinite or missing weight. Correct it": ~edges["weight"].between(
            0, 1e300
        ),
        "joins a node to itself. Remove such links": edges["source"] == edges["target"],
        "is given twice, with different weights or classes. Keep one": edges.duplicated(
            ["source", "target"]
        ),
    }
    for fault, marked in faults.items():
        if marked.any():
            source, target = edges.loc[marked.to_numpy(), ["source", "target"]].iloc[0]
            raise PanelDataError(f"The link {link_name(source, target, nodes)} {fault}.")
