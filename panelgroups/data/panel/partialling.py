"""Columns net of everything in a panel but its grouped regressors (Frisch, Waugh and Lovell)."""

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import SharedEffects, Within, cross
from panelgroups.numerics.linalg import invert


class Partialling:
    """Regressions on a panel's own terms, shared effects and common columns, but not on ``x``.

    ``residuals`` are the outcome's.
    """

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.within = Within(panel)
        self._effects = None if panel.dummies is None else SharedEffects(panel.dummies, self.within)
        self._common = self._net_of_effects(panel.common)
        reference = np.sum(
            self.within.weigh([panel.common - panel.common.mean(axis=0)]) ** 2, axis=0
        )
        self._inverse = invert(self._common.T @ self._common, reference).matrix
        self.residuals = self.net(panel.y if panel.offset is None else panel.y - panel.offset)[:, 0]

    def _net_of_effects(self, columns: Array) -> Array:
        net = self.within.remove(columns)
        return net if self._effects is None or not net.size else self._effects.remove(net)

    def net(self, columns: Array) -> Array:
        """(rows, columns): weighted, and with all the model's terms partialled out."""
        net = self._net_of_effects(columns)
        return net - self._common @ (self._inverse @ (self._common.T @ net))

    def shared_fit(self, wide: SharedEffects) -> tuple[Array, Array]:
        """``A`` and ``B``, where the shared terms take ``A'B`` from the columns' Gram matrix."""
        with_common = (wide.weighted.T @ self._common).T
        if self._effects is None:
            return with_common, self._inverse @ with_common
        basis = self.within.basis
        starts = self.panel.starts
        with_dummies = (self._effects.weighted.T @ wide.weighted).toarray()
        with_dummies -= cross(self._effects.moments(basis, starts), wide.moments(basis, starts))
        explained = self._effects.whiten(with_dummies)
        return np.vstack([with_common, explained]), np.vstack(
            [self._inverse @ with_common, explained]
        )

    def normal_equations(self, columns: sparse.csr_array) -> tuple[Array, Array]:
        """``Z'Z`` and ``Z'y`` for ``Z = net(columns)``, which is never formed."""
        wide = SharedEffects(columns, self.within)
        left, right = self.shared_fit(wide)
        return wide.gram - left.T @ right, wide.weighted.T @ self.residuals
