"""Version 1 of the format, which was a graph of linmod's objects, as the JSON of version 2.

Version 1 never changes, so neither does what this reads. It imports nothing of linmod's.
"""

from collections.abc import Callable
from typing import Any

Record = dict[str, Any]

#: The "type" of each kind of record that has one in version 2.
_TYPES = {
    "Covariance": "classical",
    "Sandwich": "sandwich",
    "MixedCovariance": "mixed",
    "AR1": "AR1",
    "AR": "AR",
    "Exchangeable": "Exchangeable",
    "VarPower": "VarPower",
    "VarByGroup": "VarByGroup",
    "NotKept": "not kept",
    "Power": "power",
    "Arcsine": "arcsine",
    "Tabulated": "tabulated",
    "Curve": "curve",
}
_RENAMED = {
    "Sandwich.middle": "meat",
    "Sandwich.blind": "unknown_directions",
    "Census.masses": "counts",
    "CountedRows.count": "n_used",
    "ArrayColumns.names": "columns",
    "Encoder.types": "column_types",
    "Effects.specification": "design",
    "Grouping.encoder": "encoding",
}
#: Fields that may hold a value of any type, which keeps its tags; and lists of such values.
_ANY = {"time", "groups", "covariate", "step", "phi", "ratios", "mean", "time_zone"}
_LISTS_OF_ANY = {"ColumnType.levels", "FittedVariable.levels"}
_BY_ROW = ("precisions", "frequencies", "correlation", "order", "series", "estimated")
_LEAST_SQUARES = "RegressionResults", "GLSResults", "TransformedResults"
# Shared records are written out at each use, so a small file could stand for a vast one.
_MOST_GROWTH = 100


def as_version_2(model: Any) -> Record:
    results = _Linker().linked(model)
    if not isinstance(results, dict) or not results.get("record", "").endswith("Results"):
        raise ValueError("it holds no results")
    specification = results["specification"]
    saved = {
        "estimator": results["model"]["record"],
        "results": results["record"],
        "options": _options(results),
        "design": _plain(specification),
        "details": _details(results),
    }
    if "fit" in results:
        saved |= _fit(results["fit"], specification)
        saved["estimate"]["df_resid"] = df_resid = _df_resid(results, saved)
        saved["covariance"] = _covariance(results["covariance"], df_resid)
        if results["record"] not in _LEAST_SQUARES:
            del saved["sums_of_squares"]
    return saved


def _df_resid(results: Record, saved: Record) -> Any:
    """Version 1 took the observations less the rank, whatever else had been estimated."""
    if results["record"] == "AdditiveResults":
        return _plain(results["covariance"]["df"])
    has_lambda = results["record"] == "BothSidesResults" and saved["details"]["is_estimated"]
    return saved["estimate"]["df_resid"] - has_lambda


def _covariance(given: Record, df_resid: Any) -> Record:
    made: Record = _plain(given)
    made["description"], _, made["df_source"] = made["description"].partition("; t on ")
    has_residual_df = made["name"] == "nonrobust" or made["name"].startswith("H")
    return made | {"t_df": df_resid if has_residual_df else None}


class _Linker:
    """Puts the earlier record with that id in the place of each {"same": id}."""

    def __init__(self) -> None:
        self._shared: dict[Any, tuple[Record, int]] = {}
        self._n_read = self._n_meant = 0

    def linked(self, model: Any) -> Any:
        found = self._link(model)
        if self._n_meant > _MOST_GROWTH * self._n_read:
            raise ValueError("it repeats its records too often")
        return found

    def _link(self, given: Any) -> Any:
        start, size = self._n_meant, 1 + (len(given) // 100 if isinstance(given, str) else 0)
        self._n_read, self._n_meant = self._n_read + size, start + size
        if isinstance(given, list):
            return list(map(self._link, given))
        if not isinstance(given, dict):
            return given
        if given.keys() == {"same"}:
            record, size = self._shared[given["same"]]
            self._n_meant += size
            return record
        if given.keys() == {"dict"}:
            return {"dict": {key: self._link(item) for key, item in given["dict"].items()}}
        record = {key: self._link(item) for key, item in given.items() if key != "id"}
        if "id" in given:
            self._shared[given["id"]] = record, self._n_meant - start
        return record


def _plain(given: Any) -> Any:
    """For a place whose type version 2 knows, so that collections need no tag."""
    match given:
        case {"record": kind}:
            return _SPECIAL.get(kind, _fields)(given)
        case {"tuple": items} | {"set": items} | {"frozenset": items} | list(items):
            return list(map(_plain, items))
        case {"dict": items}:
            return {key: _plain(item) for key, item in items.items()}
        case {"array": [_, [], _, [number]]}:
            return number
        case {"array": _}:
            return _tagged(given)["array"]
        case {"kind": kind}:
            return kind
        case {"absent": _}:
            return None
    return _tagged(given)


def _tagged(given: Any) -> Any:
    """For a value of any type."""
    match given:
        case {"record": "Ratios"}:
            pairs = zip(given["levels"]["tuple"], given["numbers"]["tuple"], strict=True)
            return {"pairs": [_tagged(list(pair)) for pair in pairs]}
        case {"record": _}:
            return {"object": _fields(given)}
        case {"absent": _}:
            return None
        case {"array": [dtype, shape, order, values]}:
            parts = {"dtype": dtype, "shape": shape, "order": order, "values": _tagged(values)}
            return {"array": parts}
        case {"dict": items}:
            return {"dict": {key: _tagged(item) for key, item in items.items()}}
        case dict():
            return {tag: _tagged(parts) for tag, parts in given.items()}
        case list():
            return list(map(_tagged, given))
    return given


def _items(given: Any) -> Any:
    return given["tuple"] if isinstance(given, dict) else given


def _fields(record: Record, *left_out: str) -> Record:
    kind = record["record"]
    made: Record = {"type": _TYPES[kind]} if kind in _TYPES else {}
    for name, value in record.items():
        field = f"{kind}.{name}"
        if field in _LISTS_OF_ANY:
            made[name] = _tagged(_items(value))
        elif name != "record" and name not in left_out:
            is_any = name in _ANY and kind != "AlternatingState"
            made[_RENAMED.get(field, name)] = _tagged(value) if is_any else _plain(value)
    return made


def _expression(given: Any) -> Any:
    match given:
        case list():
            return list(map(_expression, given))
        case {"tuple": ["Learnt", memory, node]}:
            return _expression(node) | {"learnt": _tagged(memory)}
        case {"tuple": ["Settled", name, {"absent": _}]}:
            return {"node": "Withheld", "parts": [name]}
        case {"tuple": ["Settled", _, {"record": "Named", "name": function, "is_users": True}]}:
            return {"node": "OwnFunction", "parts": [function]}
        case {"tuple": ["Settled", name, {"record": "Named", "name": function}]}:
            return {"node": "Function", "parts": [name, function]}
        case {"tuple": ["Settled", name, value]}:
            return {"node": "Value", "parts": [name, _tagged(value)]}
        case {"tuple": [kind, *parts]}:
            return {"node": kind, "parts": _expression(parts)}
    return _tagged(given)


def _recipe(recipe: Record) -> Record:
    own = _fields(recipe, "variable", "expression")
    return {**_plain(recipe["variable"]), **own, "expression": _expression(recipe["expression"])}


def _matrix(layout: Record, occupied_cells: Record) -> Record:
    occupied = {id(given): cells for given, cells in occupied_cells.get("pairs", ())}
    codings: dict[int, tuple[int, Record]] = {}

    def block(given: Record) -> Record:
        own = (
            codings.setdefault(id(each), (len(codings), each)) for each in _items(given["codings"])
        )
        contrasts, cells = [place for place, _ in own], _plain(occupied.get(id(given)))
        return _fields(given, "codings") | {"contrasts": contrasts, "occupied": cells}

    terms = [
        _fields(term, "strips") | {"blocks": list(map(block, _items(term["strips"])))}
        for term in _items(layout["terms"])
    ]
    ones = layout["intercept"]
    return {
        "names": _plain(layout["names"]),
        "intercept": None if ones is None else ones["columns"]["array"][3][0],
        "terms": terms,
        "contrasts": [_plain(coding) for _, coding in codings.values()],
    }


def _sample(sample: Record) -> Record:
    return {
        "formula": _plain(sample["formula"]),
        "encoding": _plain(sample["encoder"]),
        "matrix": _matrix(sample["design"]["layout"], sample["occupied_cells"]),
        "origin": _plain(sample["design"]["origin"]),
        "rows": _plain(sample["rows"]),
        "has_offset": sample["offset"] is not None,
        "units": _plain(sample["units"]),
        "cell_counts": _plain(sample["census"]),
    }


def _weighting(whitener: Record) -> Record:
    return {
        "nobs": whitener["nobs"],
        "total_weight": whitener["mass"],
        "log_determinant": whitener["log_determinant"],
        "by_row": [name for name in _BY_ROW if whitener[name] is not None],
    }


def _weights(given: Record) -> Record:
    constant = given["values"]["array"][3][0] if given["is_constant"] else None
    return {"label": given["label"], "variable": _plain(given["recipe"]), "constant": constant}


def _design(specification: Record) -> Record:
    same = {key: _plain(specification[key]) for key in ("text", "remark", "sample", "arrays")}
    weighting, weights = (_plain(specification[key]) for key in ("whitener", "row_values"))
    return {**same, "weighting": weighting, "weights": weights}


def _own_origin(problem: Record, sample: Record) -> Any:
    origin = problem["design"]["origin"]
    return None if origin is sample["design"]["origin"] else _plain(origin)


def _fit(given: Record, specification: Record) -> Record:
    fit = given.get("parent", given)
    sample, problem, split = fit["sample"], fit["problem"], _plain(fit["split"])
    working, constant = _plain(fit["working"]), _plain(fit["constant"])
    whitener = problem["whitener"]
    has_constant = isinstance(constant, dict) and "shape" in constant
    aliased = {key: split[key] for key in ("dependencies", "tolerances", "distances")}
    constraints, [rank] = None, split["kept"]["shape"]
    if fit is not given:
        constraints = {"matrix": _plain(given["rows"]), "values": _plain(given["values"])}
        rank = _plain(given["freedom"])["shape"][1]
    return {
        "working_sample": None if sample is specification["sample"] else _plain(sample),
        "working_weighting": None if whitener is specification["whitener"] else _plain(whitener),
        "factorization": {
            "triangle": split["triangle"],
            "inverse": split["inverse"],
            "aliased": {"columns": split["aliased"], **aliased},
            "constant": constant if has_constant else None,
            "origin": _own_origin(problem, sample),
            "minimum_norm": fit["method"] == "svd",
        },
        "estimate": {
            "working": working["high"],
            "remainders": working["low"],
            "is_refined": fit["is_exact"],
            "centre": problem["centre"],
            "constraints": constraints,
            "df_resid": whitener["nobs"] - rank,
        },
        "sums_of_squares": {
            "residual": fit["computed_ssr"],
            "method": fit["method"],
            "about_mean": None if has_constant else constant,
            "offset_norm": problem["offset_size"],
        },
    }


def _options(results: Record) -> Record | None:
    model, specification = results["model"], results["specification"]
    if "parts" in specification:
        return {
            "structures": [_plain(part["structure"]) for part in _items(specification["parts"])],
            "known_weighting": _plain(specification["known"]),
            "is_reml": specification["is_reml"],
            "maxiter": specification["maxiter"],
        }
    if model["record"] == "RLM":
        return {key: _plain(results["state"][key]) for key in ("norm", "tuning")}
    if "standardize" in model:
        constants = {key: model[key] for key in ("l1_ratio", "a") if key in model}
        return _fields(model, "specification", *constants) | {"constants": constants}
    return _fields(model, "specification") or None


def _details(results: Record) -> Any:
    match results["record"]:
        case "RegressionResults":
            return _fit_options(results)
        case "GLSResults":
            return {"fit_options": _fit_options(results), "errors": _plain(results["state"])}
        case "MixedLMResults":
            return {"estimates": _plain(results["state"]), "joint": _plain(results["joint"])}
        case "PenalizedResults":
            problem, sample = results["problem"], results["specification"]["sample"]
            return {
                "solution": _fields(results, "model", "specification", "problem"),
                "centre": problem["centre"],
                "origin": _own_origin(problem, sample),
            }
    return _plain(results["state"])


def _fit_options(results: Record) -> Record:
    method, cov_type, options, use_t = _items(results["fit_options"])
    options = None if options is None else _tagged(options)["dict"]
    return {"method": method, "cov_type": cov_type, "cov_kwds": options, "use_t": use_t}


#: The kinds of record that version 2 arranges differently.
_SPECIAL: dict[str, Callable[[Record], Record]] = {
    "Recipe": _recipe,
    "FittedVariable": lambda given: _recipe(given["recipe"]) | _fields(given, "recipe"),
    "Sample": _sample,
    "CountedWhitener": _weighting,
    "RowValues": _weights,
    "Specification": _design,
    "StructuredSpecification": _design,
    "JointEffects": lambda given: _fields(given) | {"cells": _plain(given["cells"]) or []},
}
