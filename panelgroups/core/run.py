"""From a problem to a fit: the same steps for every model."""

from collections.abc import Callable
from typing import Any

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups._checks import listing
from panelgroups.core.bootstrap import bootstrap_covariance
from panelgroups.core.coefficients import Coefficients
from panelgroups.core.fit import Fit
from panelgroups.core.problem import Problem, Solution
from panelgroups.core.search import Search, lone_entities
from panelgroups.exceptions import FewClustersWarning, Notes, SelectionWarning


def run(
    name: str,
    model: Any,
    problem: Problem,
    search: Search[Any] | None = None,
    position: int | None = None,
) -> Fit:
    """Estimate the candidate at ``position`` or, by default, the one that the criterion chooses."""
    search = search or problem.search()
    is_chosen = position is None
    position = search.best() if position is None else position
    notes = Notes()
    problem.note_preliminaries(notes)
    _warn_of_count(problem, search, position, is_chosen, notes)
    own_notes = Notes()
    solution = problem.solve(search.candidates[position], own_notes).in_order_of_size()
    was_counted = is_chosen and problem.classifies and len(search.counts_tried) > 1
    if was_counted and (message := lone_entities(solution.assignment.sizes)):
        notes.warn(message, SelectionWarning)
    if not solution.converged:
        notes.warn(problem.if_not_converged, ConvergenceWarning)
    notes += own_notes
    fit = Fit(
        name=name,
        model=model,
        problem=problem,
        outcome=problem.outcome,
        entities=problem.entities,
        assignment=solution.assignment,
        coefficients=_coefficients(problem, solution, notes),
        search=search,
        position=position,
        converged=solution.converged,
        notes=(),
        details=solution.details,
    )
    return problem.finish(fit, solution, notes)


def rerun(fit: Fit, pick: Callable[[Search[Any]], int]) -> Fit:
    """The fit of another candidate, whose position ``pick`` finds."""
    search = fit.problem.solvable(fit.search)
    return run(fit.name, fit.model, fit.problem, search, pick(search))


def _warn_of_count(
    problem: Problem, search: Search[Any], position: int, is_chosen: bool, notes: Notes
) -> None:
    """``is_chosen`` says that the criterion picked the candidate, and not the user."""
    chosen = search.candidates[position]
    if is_chosen and (failed := search.passed_over(position)):
        notes.warn(
            f"No fit with {listing(failed)} groups converged, although the criterion might have "
            "preferred it. Raise max_iter, or try another classifier.",
            ConvergenceWarning,
        )
    if chosen.n_empty:
        notes.warn(
            f"{chosen.n_empty} of the {chosen.n_groups} groups came out empty and were removed, "
            f"which leaves {chosen.n_groups - chosen.n_empty}. {problem.if_groups_are_empty}",
            SelectionWarning,
        )
    was_counted = is_chosen and problem.classifies
    if was_counted and problem.warns_at_edge and search.is_at_edge(position, problem.n_classified):
        notes.warn(
            f"The criterion chose {chosen.n_groups} groups, at the edge of the range searched. "
            "Give n_groups a wider range.",
            SelectionWarning,
        )


def _coefficients(problem: Problem, solution: Solution, notes: Notes) -> Coefficients | None:
    if solution.layout is None:
        return None
    if problem.bootstrap is None:
        covariance = problem.covariance(solution, notes)
    else:
        covariance = bootstrap_covariance(problem, solution, *problem.bootstrap, notes)
    for message in covariance.warnings:
        notes.warn(message, FewClustersWarning)
    notes += covariance.notes
    return Coefficients(
        layout=solution.layout,
        params=solution.params,
        cov=covariance.matrix,
        cov_type=problem.covariance_name,
        description=covariance.description,
        df=covariance.df,
        draws=covariance.draws,
    )
