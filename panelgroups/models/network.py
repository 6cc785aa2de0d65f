"""Peer effects through links of unequal strength."""

from typing import Any

import numpy as np
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.options import read_cov_type, read_seed
from panelgroups.estimators.network.design import Network, PeerEstimate
from panelgroups.estimators.network.links import Links, read_links
from panelgroups.estimators.network.nodes import Nodes, NodeSource
from panelgroups.estimators.network.rank import centred, centring
from panelgroups.estimators.network.reduced_form import Multiplier, bounds, is_at_bound
from panelgroups.exceptions import IdentificationWarning, PanelDataError, warn
from panelgroups.models.base import register
from panelgroups.models.interaction import InteractionModel, InteractionSpec
from panelgroups.numerics.linalg import invert
from panelgroups.results.network import NetworkResults

_STARTS = (-0.6, -0.2, 0.2, 0.5, 0.8)


@register(InteractionSpec(name="network", title="Network interaction", results=NetworkResults))
class NetworkInteraction(InteractionModel):
    r"""Peer effects in one network whose links differ in strength by class.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and the regressors, without a constant; a row per node.
    intercept : bool, default True
        In a formula, write ``- 1`` instead.
    adjacency : sparse matrix, array, DataFrame or networkx graph
        Row :math:`i` marks those who influence :math:`i`. A frame is a labelled square matrix,
        or an edge list with the columns ``source`` and ``target`` (else its first two) and
        perhaps ``weight``. Labels are matched to the rows' labels.
    link_classes : matrix, str or array_like, optional
        Each link's class: a matrix like the adjacency, a column or attribute of the links, or
        "codegree" for the number of common neighbours. By default all links are alike.
    max_codegree : int, optional
        Links with more common neighbours join this class.
    node : array_like, optional
        The rows' labels; by default the index.
    directed : bool, optional
        False makes every link run both ways. By default an edge list is undirected unless it
        has some pair in both directions.
    missing : {"raise", "drop"}, default "raise"
        "drop" removes incomplete nodes with their links, which changes their peers' averages.

    Notes
    -----
    With adjacency :math:`W`, classes :math:`M` and strengths :math:`c`, of which the first is 1,

    .. math::
        y = \lambda G y + X \beta + G X \delta + \varepsilon, \qquad
        G_{ij} = W_{ij} c_{M_{ij}} / \sum_l W_{il} c_{M_{il}}.

    An isolated node has a row of zeros in :math:`G`.

    References
    ----------
    Zhou, W. (2020). *Essays on econometrics*. PhD dissertation, University of California, Los
    Angeles, chapter 1.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> drawn = simulate.zhou_network()
    >>> links = {"adjacency": drawn.adjacency, "link_classes": drawn.link_classes}
    >>> list(smf.network("y ~ x - 1", drawn.data, **links).fit().params.index)
    ['lambda', 'x', 'G:x', 'strength[2]', 'strength[3]']
    """

    _design: Network
    _options = {
        **dict.fromkeys(["adjacency", "link_classes", "max_codegree", "node", "directed"]),
        "missing": "raise",
    }

    def _prepare(self, source: NodeSource, options: dict[str, Any]) -> None:
        classes = options["link_classes"]
        most = options["max_codegree"]
        if options["adjacency"] is None:
            raise TypeError("The network model needs its links. Pass adjacency=.")
        by_codegree = isinstance(classes, str) and classes == "codegree"
        if most is not None and not by_codegree:
            raise ValueError("max_codegree is only supported with link_classes='codegree'.")
        nodes = source.read({}, options["missing"])
        labels = source.labels(source.frame)
        links = read_links(
            options["adjacency"], None if by_codegree else classes, labels, options["directed"]
        )
        if by_codegree:
            links = links.by_codegree(
                None if most is None else _checks.integer("max_codegree", most, 1)
            )
        self._adopt(Network(source, nodes, links := links.among(nodes.rows)))
        links.refuse_unidentified_classes()
        shares = links.row_normalised(np.exp(np.linspace(0, 1, len(links.classes))))
        near = np.hstack([nodes.x, shares @ nodes.slopes])
        self._refuse_unidentified(
            near, self._design.names[1 : near.shape[1] + 1], len(self._design.names)
        )
        both = np.hstack([near, shares @ near[:, nodes.x.shape[1] :]])
        both = centred(both, nodes.intercept)
        if invert(both.T @ both).rank == near.shape[1]:
            raise PanelDataError(
                "The peer effect is not identified: the averages over peers of peers (G G x) are "
                "collinear with x and G x, as in complete groups of one size. It takes a network "
                "in which some peers of peers are not peers."
            )

    def fit(self, cov_type: str = "robust", max_iter: int = 200, rng: Any = 0) -> NetworkResults:
        r"""Estimate by nonlinear least squares on the reduced form.

        With :math:`S = I - \lambda G`, it minimises :math:`\|y - h\|^2` for
        :math:`h = S^{-1}(X \beta + G X \delta)`. The errors of this regression are
        :math:`S^{-1} \varepsilon`, so with :math:`J` the derivatives of :math:`h` the covariance
        is :math:`(J'J)^{-1} J' S^{-1} \operatorname{diag}(\hat\varepsilon^2) S'^{-1} J (J'J)^{-1}`.

        Parameters
        ----------
        cov_type : {"robust", "unadjusted"}, default "robust"
            The second takes all :math:`\varepsilon_i` to have one variance.
        max_iter : int, default 200
            Most evaluations of the objective.
        rng : int or numpy.random.Generator, default 0
            For the direct effects in networks of over 2,000 nodes.

        Returns
        -------
        NetworkResults

        Examples
        --------
        >>> import panelgroups.formula.api as smf
        >>> from panelgroups import simulate
        >>> truth = simulate.zhou_network()
        >>> results = smf.network("y ~ x - 1", truth.data, adjacency=truth.adjacency).fit()
        >>> list(results.params.index)
        ['lambda', 'x', 'G:x']
        """
        cov_type = read_cov_type(cov_type, ("robust", "unadjusted"))
        seed = read_seed(rng)
        profile = _Profile(self._sample, self._design.links)
        n_free = len(self._design.links.classes) - 1
        starts = [np.append(peer, np.zeros(n_free)) for peer in _STARTS]
        limits = bounds(n_free)
        found = optimize.least_squares(
            profile.residuals,
            min(starts, key=lambda point: np.linalg.norm(profile.residuals(point))),
            profile.jacobian,
            (-limits, limits),
            ftol=1e-13,
            xtol=1e-10,
            gtol=1e-13,
            max_nfev=_checks.integer("max_iter", max_iter, 1),
        )
        stuck = is_at_bound(found.x)
        params, cov, mean = profile.estimates(found.x, cov_type, stuck)
        names = np.array(self._design.names)
        notes = self._sample.notes
        bounded = np.append(names[0], names[len(names) - n_free :])[stuck]
        if not found.success:
            notes.append("The fit did not converge, so the estimates may be off. Raise max_iter.")
            warn(notes[-1], ConvergenceWarning)
        advice = "It takes lambda * beta + delta well away from zero, and many links in each class."
        if len(bounded):
            notes.append(
                f"The search for {_checks.listing(bounded)} stopped at a bound, so there is no "
                f"estimate. The other figures hold it there, and cannot be trusted. {advice}"
            )
            warn(notes[-1], IdentificationWarning)
        elif len(doubtful := names[np.isnan(cov.diagonal())]):
            notes.append(
                f"The data hardly identify {_checks.listing(doubtful)}, so the errors cannot be "
                f"trusted. {advice}"
            )
            warn(notes[-1], IdentificationWarning)
        estimate = PeerEstimate(
            params, cov, mean, cov_type, bool(found.success), tuple(notes), seed
        )
        return NetworkResults(self, self._design, estimate)


class _Profile:
    """The residuals as a function of lambda and the log strengths alone."""

    def __init__(self, nodes: Nodes, links: Links) -> None:
        self.nodes = nodes
        self.links = links
        self.point = np.zeros(0)
        self.spread = np.linalg.norm(nodes.y - nodes.y.mean())

    def _move(self, point: Array) -> None:
        if np.array_equal(point, self.point):
            return
        self.point = point.copy()
        self.at = Multiplier(self.links, point)
        self.columns = self.at.regressors(self.nodes.x, self.nodes.intercept)
        self.basis, triangle = np.linalg.qr(self.columns)
        lengths = np.linalg.norm(triangle, axis=0)
        self.coefs = (
            np.linalg.lstsq(triangle / lengths, self.basis.T @ self.nodes.y, None)[0] / lengths
        )
        self.mean = self.columns @ self.coefs

    def _sensitivities(self) -> Array:
        delta = self.coefs[self.nodes.x.shape[1] :]
        return self.at.sensitivities(self.mean, self.nodes.slopes @ delta)

    def residuals(self, point: Array) -> Array:
        self._move(point)
        return (self.mean - self.nodes.y) / self.spread

    def jacobian(self, point: Array) -> Array:
        """Kaufman's form: it leaves out a term that does not enter the gradient."""
        self._move(point)
        moves = self._sensitivities() / self.spread
        return moves - self.basis @ (self.basis.T @ moves)

    def estimates(self, point: Array, cov_type: str, held: Array) -> tuple[Array, Array, Array]:
        """Parameters, covariance and means. The marked entries of ``point`` get no variance."""
        self._move(point)
        moves = self._sensitivities() * ~held
        strengths = np.exp(point[1:])
        derivatives = np.hstack([moves[:, :1], self.columns, moves[:, 1:] / strengths])
        n_nodes, n_params = derivatives.shape
        to_user = centring(derivatives, 1 if self.nodes.intercept else None)
        derivatives = derivatives @ to_user
        inverse = invert(derivatives.T @ derivatives)
        directions = self.at.solve(derivatives, transposed=True) @ inverse.matrix @ to_user.T
        squares = (
            (self.at.system @ (self.nodes.y - self.mean)) ** 2 * n_nodes / (n_nodes - n_params)
        )
        cov = directions.T @ (
            directions * (squares[:, None] if cov_type == "robust" else squares.mean())
        )
        cov[~inverse.identified] = cov[:, ~inverse.identified] = np.nan
        return np.concatenate([point[:1], self.coefs, strengths]), cov, self.mean
