"""Additive models, whose functions are classified in turn with the others held."""

import re
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.formula.terms import Terms
from panelgroups.data.panel.basis import Basis
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.regression.method import Method, Reader, screened
from panelgroups.estimators.regression.plan import Setup
from panelgroups.losses.linear import LinearLoss


@dataclass(frozen=True)
class Additive(Method):
    functions: tuple[str, ...] = ()

    @property
    def formula_terms(self) -> Terms:
        return replace(self.spec.terms, grouped=tuple((code,) for code in self.functions))

    def arguments(self) -> dict[str, object]:
        df, degree = re.findall(r"df=(\S+), degree=(\d+)\)$", self.spec.terms.grouped[0][0])[0]
        return {"df": int(df) if df.isdigit() else None, "degree": int(degree)}

    def screen(self, reader: Reader) -> tuple[Sample, LinearLoss]:
        return screened(reader, self, blocks_apart=True)


def one_function(setup: Setup, which: int, labels: list[Array]) -> Sample:
    """The sample in which the other functions, split by their groups, are common terms."""
    sample = setup.sample
    functions = cast(Additive, setup.method).functions
    sizes = [curve.size for curve in sample.names.curves[: len(functions)]]
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    panel = sample.panel
    names = sample.names
    columns = [panel.common]
    terms = list(names.common)
    for other, block in enumerate(blocks):
        for k in range(labels[other].max() + 1 if other != which else 0):
            columns.append(panel.x[:, block] * panel.per_row(labels[other] == k)[:, None])
            terms += [f"g{k + 1}:{functions[other]}[{at}]" for at in range(len(block))]
    curve = replace(names.curves[which], code=functions[which], by=functions[which])
    curves = (curve, *names.curves[len(functions) :])
    x = panel.x[:, blocks[which]]
    common = np.hstack(columns)
    basis = sample.basis
    if basis is not None:  # it only changes the user's common columns
        matrix = np.eye(x.shape[1] + common.shape[1])
        own = slice(x.shape[1], x.shape[1] + len(names.common))
        matrix[own, own] = basis.matrix[panel.x.shape[1] :, panel.x.shape[1] :]
        basis = Basis(matrix, np.zeros(len(matrix)), 0.0, np.zeros(x.shape[1]))
    lengths = np.einsum("ijj->ij", cast(LinearLoss, setup.loss).grams)[:, blocks[which]]
    return replace(
        sample,
        basis=basis,
        panel=panel.replace(x=x, common=common).with_unclassifiable(lengths.sum(axis=1) == 0),
        names=replace(names, grouped=tuple(curve.columns), common=tuple(terms), curves=curves),
    )
