"""What the two interaction models share."""

from abc import abstractmethod
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.registry import ModelSpec
from panelgroups.core.views import Means, View
from panelgroups.data.formula.scope import Scope, callers_names
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.columns import Columns, as_frame, rows_in_subset
from panelgroups.data.frame.from_arrays import gather
from panelgroups.estimators.network.design import GroupedNodes, Network
from panelgroups.estimators.network.nodes import Nodes, NodeSource
from panelgroups.estimators.network.rank import refuse_dependent
from panelgroups.exceptions import DataRemoved, PanelDataError
from panelgroups.models.base import PanelModel

InteractionSpec = partial(
    ModelSpec, problem=None, views=Means, lacks={View: "It has peer effects, and no latent groups."}
)
Self = TypeVar("Self", bound="InteractionModel")


class InteractionModel(PanelModel):
    """Base of the models whose rows influence each other."""

    _design: Any  # a Network or GroupedNodes
    _options: dict[str, Any] = {}  # with their defaults

    def __init__(self, endog: Any, exog: Any, *, intercept: bool = True, **options: Any) -> None:
        _checks.flag("intercept", intercept)
        _checks.known_options(self, type(self).__name__, options, self._options)
        frame, terms, _ = gather(endog, exog, {})
        for role in ("group", "node"):
            if options.get(role) is not None:
                frame[role] = _column(role, options[role], frame)
                options[role] = role
        terms = Terms(terms.outcome, terms.grouped, intercept=intercept)
        self._start(None, frame, terms, Scope(), options)

    @classmethod
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        eval_env: int | dict[str, Any] = 0,
        **options: Any,
    ) -> Self:
        """Create the model from a formula and a frame with one row per node.

        Parameters
        ----------
        formula : str
            A patsy formula. The model adds the peers' terms itself.
        data : DataFrame
            One row per node.
        subset : array_like, optional
            The rows to use, as in statsmodels. The adjacency must then hold only those nodes.
        eval_env : int or dict, default 0
            How many frames above the caller to look for names, or the names themselves.
        **options
            Those of the class, with column names for ``node`` and ``group``.

        Returns
        -------
        Model

        Examples
        --------
        >>> import panelgroups.formula.api as smf
        >>> from panelgroups import simulate
        >>> truth = simulate.zhou_network()
        >>> results = smf.network("y ~ x - 1", truth.data, adjacency=truth.adjacency).fit()
        >>> list(results.params.index)
        ['lambda', 'x', 'G:x']
        """
        _checks.known_options(cls, cls.__name__, options, cls._options)
        frame = as_frame(rows_in_subset(data, subset))
        terms = parse(formula)
        model = cls.__new__(cls)
        scope = Scope.of(callers_names(eval_env), terms, Columns(frame))
        cls._start(model, formula, frame, terms, scope, options)
        return model

    def _start(
        self, formula: str | None, frame: pd.DataFrame, terms: Terms, scope: Scope, given: dict
    ) -> None:
        options = {**self._options, **given}
        _checks.one_of("missing", options["missing"], ("raise", "drop"))
        self.formula = formula
        self._prepare(NodeSource(terms, frame, scope, options["node"]), options)

    @abstractmethod
    def _prepare(self, source: NodeSource, options: dict[str, Any]) -> None:
        """Read the nodes and links, adopt them, and refuse what is not identified."""

    def _adopt(self, design: Network | GroupedNodes) -> None:
        self._design = design
        nodes = design.nodes
        Model.__init__(self, nodes.y, nodes.x if len(nodes.y) else None, hasconst=nodes.intercept)
        self.data.ynames = nodes.outcome
        self.data.xnames = list(nodes.names)

    @property
    def _source(self) -> NodeSource:
        if self._design.source is None:
            raise DataRemoved()
        return self._design.source

    @property
    def _sample(self) -> Nodes:
        if self._design.source is None:
            raise DataRemoved()
        return self._design.nodes

    def _refuse_unidentified(self, columns: Array, names: list[str], n_params: int) -> None:
        nodes = self._sample
        if len(nodes.y) <= n_params:
            raise PanelDataError(f"{len(nodes.y)} rows are too few for {n_params} parameters.")
        if np.ptp(nodes.y) == 0:
            raise PanelDataError(f"The outcome {nodes.outcome!r} does not vary. Check the column.")
        refuse_dependent(columns, names, nodes.intercept)


def _column(role: str, values: Any, frame: pd.DataFrame) -> Any:
    if np.shape(values) != (len(frame),):
        raise PanelDataError(f"{role} needs one value for each of the {len(frame)} rows.")
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        raise PanelDataError(f"{role} is not indexed like endog. Align them first.")
    return pd.Series(values).array
