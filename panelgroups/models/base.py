"""What all the models share, and how one is registered."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

from statsmodels.base.model import Model

from panelgroups._typing import Array
from panelgroups.core.formula_setup import FormulaSetup
from panelgroups.core.options import Groups, Seed
from panelgroups.core.registry import ModelSpec, add_model
from panelgroups.core.run import run
from panelgroups.data.formula.scope import callers_names
from panelgroups.models.docs import document
from panelgroups.results.panel import PanelResults, results_of

AnyModel = TypeVar("AnyModel", bound="PanelModel")


class PanelModel(Model):
    spec: ClassVar[ModelSpec]  # set by ``register``

    @classmethod
    def from_setup(cls: type[AnyModel], setup: Any) -> AnyModel:
        model = cls.__new__(cls)
        model._adopt(setup)
        return model

    def _adopt(self, setup: Any) -> None:
        """Hold what the model has read, and tell statsmodels about it."""
        raise NotImplementedError

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Array:
        """Not available on the model, because predictions need the estimates."""
        raise NotImplementedError("Predictions need the estimates. Call predict on the results.")


class FormulaModel(PanelModel):
    """A model whose problem is a ``FormulaProblem``. Create it with ``from_formula``."""

    def __init__(self, setup: FormulaSetup) -> None:
        self._adopt(setup)

    def _adopt(self, setup: FormulaSetup) -> None:
        self.arguments = setup
        self.formula = setup.formula
        self.data = SimpleNamespace(ynames=str(setup.formula).split("~")[0].strip(" ['"))

    def __getattr__(self, name: str) -> object:
        """Whatever its setup has."""
        if name.startswith("_") or name not in dir(vars(self).get("arguments")):
            raise AttributeError(f"{type(self).__name__} has no {name!r}.")
        return getattr(self.arguments, name)

    def _fit(self, **asked: Any) -> Any:
        kind = self.spec.dask_problem if self.arguments.is_distributed else self.spec.problem
        problem = kind(setup=self.arguments, **asked).checked()
        return results_of(run(self.spec.name, self, problem))


class PlainModel(FormulaModel):
    """One that has no arguments of its own, and so needs no code."""

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        entity: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        *,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "PlainModel":
        """Create the model from a formula and a frame."""
        setup = cls.spec.problem.setup_type(formula=formula, entity=entity, time=time)
        return cls(setup.on(data, callers_names(eval_env)))

    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        groups: Groups = None,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> PanelResults:
        """Find the groups, choose their number and estimate; see :meth:`CLasso.fit`."""
        return self._fit(
            n_groups=n_groups,
            groups=groups,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )


def register(spec: ModelSpec) -> Callable[[type[AnyModel]], type[AnyModel]]:
    """Make a model known to tools, files and the manual, and complete a regression's docstrings."""

    def registered(model: type[AnyModel]) -> type[AnyModel]:
        model.spec = spec
        add_model(model, spec)
        if spec.method is not None:
            document(model, spec)
        return model

    return registered
