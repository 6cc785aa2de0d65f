import numpy as np
import pandas as pd

KEYS = {"entity": "entity", "time": "time"}


def grid(n_entities, n_periods):
    keys = pd.MultiIndex.from_product([range(n_entities), range(n_periods)], names=list(KEYS))
    return keys.to_frame(index=False)


def same_partition(first, second):
    table = pd.crosstab(np.asarray(first), np.asarray(second)).to_numpy() > 0
    return (table.sum(0) == 1).all() and (table.sum(1) == 1).all()


def dummy_design(data, groups, terms, common=(), factors=("entity",)):
    """Group-interacted terms, common terms, then a full-rank set of dummies."""
    from scipy.linalg import qr

    label = data["entity"].map(groups)
    columns = {f"g{k}:{t}": data[t] * (label == k) for k in sorted(label.unique()) for t in terms}
    columns |= {term: data[term] for term in common}
    dummies = pd.concat([pd.get_dummies(data[f], prefix=f, dtype=float) for f in factors], axis=1)
    triangle, order = qr(dummies.to_numpy(), mode="r", pivoting=True)
    kept = np.sort(order[: (np.abs(np.diag(triangle)) > 1e-8).sum()])
    return pd.concat([pd.DataFrame(columns), dummies.iloc[:, kept]], axis=1)


def stored_frame(results):
    model = results.model
    return (model._setup.reader.source if model.spec.problem else model._source).frame
