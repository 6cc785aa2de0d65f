"""Peer effects from inside and from outside one's own group."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.options import read_cov_type
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.labels import encode
from panelgroups.estimators.network.design import PEER_TERMS, GroupedNodes, PeerEstimate
from panelgroups.estimators.network.links import link_name, read_links
from panelgroups.estimators.network.nodes import NodeSource
from panelgroups.estimators.network.rank import centred, centring
from panelgroups.exceptions import FewClustersWarning, IdentificationWarning, PanelDataError, warn
from panelgroups.inference.instruments import WEAK, instrument_strength, residuals_on
from panelgroups.models.base import register
from panelgroups.models.interaction import InteractionModel, InteractionSpec
from panelgroups.numerics.linalg import invert
from panelgroups.results.network import GroupInteractionResults

_FEW_GROUPS = 20


@register(
    InteractionSpec(
        name="group_interaction", title="Group interaction", results=GroupInteractionResults
    )
)
class GroupInteraction(InteractionModel):
    r"""The effects of linked peers in one's group and of the mean outcome outside it.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and the regressors, without a constant; a row per individual.
    intercept : bool, default True
        In a formula, write ``- 1`` instead.
    group : array_like
        Each row's group.
    adjacency : optional
        Links within groups, in any form that :class:`NetworkInteraction` takes. By default
        everyone in a group is linked.
    normalize : bool, default True
        Whether the in-group term is the peers' mean outcome or, if False, their weighted sum.
    node, directed, missing : optional
        As in :class:`NetworkInteraction`.

    Notes
    -----
    With :math:`W_1` the links, row-normalised by default, and :math:`W_2 y` the mean outside the
    group,

    .. math:: y = \lambda_{in} W_1 y + \lambda_{out} W_2 y + X \beta + \varepsilon.

    An isolated individual, or a group of one, has a row of zeros in :math:`W_1`.

    References
    ----------
    Zhou, W. (2020). *Essays on econometrics*. PhD dissertation, University of California, Los
    Angeles, chapter 2.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> drawn = simulate.zhou_groups()
    >>> links = {"group": "group", "adjacency": drawn.adjacency}
    >>> list(smf.group_interaction("y ~ x1 + x2", drawn.data, **links).fit().params.index)
    ['lambda_in', 'lambda_out', 'Intercept', 'x1', 'x2']
    """

    _options = {
        **dict.fromkeys(["group", "adjacency", "node", "directed"]),
        "missing": "raise",
        "normalize": True,
    }
    _design: GroupedNodes

    def _prepare(self, source: NodeSource, options: dict[str, Any]) -> None:
        name = options["group"]
        if name is None:
            raise TypeError("The model needs to know the groups. Pass group=.")
        _checks.flag("normalize", options["normalize"])
        groups = encode(name, Columns(source.frame).require(name, "group"))
        nodes = source.read({str(name): groups.codes < 0}, options["missing"])
        present, group = np.unique(groups.codes[nodes.rows], return_inverse=True)
        self._adopt(GroupedNodes(source, nodes, None, group, bool(options["normalize"])))
        if len(present) == 1:
            raise PanelDataError(
                f"{name!r} has a single group, so nobody is outside it and the out-group effect "
                "is not identified. It takes two groups or more."
            )
        self._refuse_unidentified(nodes.x, list(nodes.names), len(self._design.names))
        if options["adjacency"] is not None:
            labels = source.labels(source.frame)
            links = read_links(options["adjacency"], None, labels, options["directed"])
            self._design = replace(self._design, links=(links := links.among(nodes.rows)))
            crossing = np.flatnonzero(group[links.source] != group[links.target])
            if len(crossing):
                ends = np.array([links.source[crossing[0]], links.target[crossing[0]]])
                first, second = groups.labels[present[group[ends]]].tolist()
                raise PanelDataError(
                    f"The link {link_name(ends[0], ends[1], labels[nodes.rows])} crosses from "
                    f"group {first!r} to {second!r} ({len(crossing)} such links). Remove them, or "
                    "use the network model."
                )
        elif options["directed"] is not None:
            raise ValueError("directed is only supported with an adjacency.")

    def _instruments(self, powers: int) -> pd.DataFrame:
        """The linearly independent ones among products of up to ``powers`` of the two matrices."""
        nodes = self._sample
        columns: dict[str, Array] = {}
        latest = dict(zip(nodes.slope_names, nodes.slopes.T))
        if not self._design.normalize:  # the constant's sum counts the peers
            latest = dict(zip(nodes.names, nodes.x.T))
        for _ in range(powers):
            inside, outside = self._design.peer_terms(np.column_stack(list(latest.values())))
            names = [f"{kind}:{name}" for kind, name in product(("in", "out"), latest)]
            latest = dict(zip(names, [*inside.T, *outside.T]))
            columns |= latest
        every = centred(np.column_stack([nodes.x, *columns.values()]), nodes.intercept)
        gram = every.T @ every
        kept = list(range(nodes.x.shape[1]))
        for column in range(len(kept), len(gram)):
            if invert(gram[np.ix_([*kept, column], [*kept, column])]).rank > len(kept):
                kept.append(column)
        chosen = [[*nodes.names, *columns][at] for at in kept[nodes.x.shape[1] :]]
        return pd.DataFrame({name: columns[name] for name in chosen})

    def _refuse_reflection(self, peers: Array, instruments: pd.DataFrame) -> None:
        intercept = self._sample.intercept
        x = centred(self._sample.x, intercept)
        count = instruments.shape[1]
        equal = np.ptp(np.bincount(self._design.group)) == 0
        links = self._design.links
        complete = links is None or (
            len(links.source) == len(x) * (np.sum(self._design.group == 0) - 1)
            and np.ptp(links.weight) == 0
        )
        with_constant = np.column_stack([x, np.ones(len(x))])
        if equal and complete and invert(with_constant.T @ with_constant).rank == x.shape[1]:
            raise PanelDataError(
                "The effects are not identified: in complete groups of one size, the mean outside "
                "the group is collinear with one's own outcome and the peers' mean. It takes "
                "groups of unequal size, or an adjacency."
            )
        every = np.column_stack([x, instruments.to_numpy().reshape(len(x), count)])
        every = centred(every, intercept)
        moments = every.T @ centred(np.hstack([x, peers]), intercept)
        explained = moments.T @ invert(every.T @ every).matrix @ moments
        if count < 2 or not invert(explained).identified.all():
            raise PanelDataError(
                "The effects are not identified: the instruments, the means of the regressors "
                f"inside and outside the group, are collinear. They leave {count} independent "
                "column(s), which must move both peer terms apart from the regressors. Remove "
                "group dummies, or add a regressor that varies within and between groups."
            )

    def fit(self, cov_type: str = "robust", powers: int = 1) -> GroupInteractionResults:
        r"""Estimate by two-stage least squares, through linearmodels' ``IV2SLS``.

        Parameters
        ----------
        cov_type : {"robust", "unadjusted", "cluster"}, default "robust"
            The last clusters by group.
        powers : int, default 1
            1 gives the paper's instruments, :math:`W_1 X` and :math:`W_2 X`; 2 adds the products
            of two of the matrices, and so on. The constant counts among :math:`X` only with
            ``normalize=False``, and collinear instruments are left out.

        Returns
        -------
        GroupInteractionResults

        Examples
        --------
        >>> import panelgroups.formula.api as smf
        >>> from panelgroups import simulate
        >>> truth = simulate.zhou_groups()
        >>> links = {"group": "group", "adjacency": truth.adjacency}
        >>> smf.group_interaction("y ~ x1 + x2", truth.data, **links).fit().params.index[0]
        'lambda_in'
        """
        cov_type = read_cov_type(cov_type, ("robust", "unadjusted", "cluster"))
        peers = np.hstack(self._design.peer_terms(self._sample.y[:, None]))
        regressors = np.hstack([peers, self._sample.x])
        to_user = centring(regressors, len(PEER_TERMS) if self._sample.intercept else None)
        model = self._two_stage_model(regressors @ to_user, _checks.integer("powers", powers, 1))
        notes = self._sample.notes
        clusters = {"clusters": self._design.group} if cov_type == "cluster" else {}
        fit = model.fit(cov_type="clustered" if clusters else cov_type, **clusters)
        if clusters and self._design.group.max() + 1 < _FEW_GROUPS:
            notes.append(
                f"{self._design.group.max() + 1} groups are too few for reliable clustered errors."
            )
            warn(notes[-1], FewClustersWarning)
        for term, strength in zip(PEER_TERMS, _first_stage(model, clusters.get("clusters"))):
            if strength < WEAK:
                notes.append(
                    f"The instruments for {term!r} are weak (first-stage F = {strength:.1f}), so "
                    "the estimates are biased and their errors too small."
                )
                warn(notes[-1], IdentificationWarning)
        names = self._design.names
        params = to_user @ fit.params[names].to_numpy()
        cov = to_user @ fit.cov.loc[names, names].to_numpy() @ to_user.T
        most = self._design.row_sums.max()
        if abs(params[0]) * most + abs(params[1]) >= 1:
            scaled = (
                ""
                if self._design.normalize
                else f", the first times the largest row sum ({most:g}),"
            )
            notes.append(
                f"The two effects{scaled} add up to one or more, so the equilibrium may not be "
                "unique."
            )
        fitted = regressors @ params
        estimate = PeerEstimate(params, cov, fitted, cov_type, True, tuple(notes))
        return GroupInteractionResults(
            self, self._design, replace(estimate, instruments=tuple(model.instruments.cols))
        )

    def _two_stage_model(self, regressors: Array, powers: int) -> Any:
        """``regressors`` has the peer terms and then the others, centred if there is a constant."""
        from linearmodels import IV2SLS  # slow to import

        nodes = self._sample
        peers, exogenous = np.hsplit(regressors, [len(PEER_TERMS)])
        instruments = self._instruments(powers)
        self._refuse_reflection(peers, instruments)
        if nodes.intercept:
            instruments = instruments - instruments.mean()
        return IV2SLS(
            pd.Series(nodes.y, name=nodes.outcome),
            pd.DataFrame(exogenous, columns=list(nodes.names)),
            pd.DataFrame(peers, columns=PEER_TERMS),
            instruments,
        )


def _first_stage(model: Any, clusters: Array | None) -> Array:
    """Sanderson and Windmeijer's F statistic of each peer term, given the other."""
    if clusters is not None:
        peers, excluded = (
            residuals_on(part.ndarray, model.exog.ndarray)
            for part in (model.endog, model.instruments)
        )
        return np.array([instrument_strength(peers, at, excluded, [clusters])[0] for at in (0, 1)])
    every = np.hstack([model.exog.ndarray, model.instruments.ndarray, model.endog.ndarray])
    gram = every.T @ every

    def unexplained(count: int) -> Array:
        moments = gram[:count, -2:]
        return gram[-2:, -2:] - moments.T @ invert(gram[:count, :count]).matrix @ moments

    noise = unexplained(len(gram) - 2)
    signal = unexplained(model.exog.shape[1]) - noise
    weights = np.linalg.inv(signal)  # each column combines the terms to isolate one
    ratio = weights.diagonal() / np.maximum(
        np.einsum("ji,jk,ki->i", weights, noise, weights), 1e-200
    )
    return ratio * (len(every) - len(gram) + 2) / (model.instruments.shape[1] - 1)
