"""What a form's integrals share, and a form that is derived from it must not lose.

DOLFINx reads the tags of all integrals of a type off the first one. UFL adds up the integrands
that have the same measure, and estimates one quadrature degree for their sum. So a derivative,
which has fewer terms, would be integrated over other cells, and by another rule.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np

from obstacle.backend import dolfinx, ufl
from obstacle.errors import InputError

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
_RULE_KEYS = ("quadrature_degree", "quadrature_rule", "quadrature_points", "quadrature_weights")
_GROUP = "original_metadata"  # a key that marks the integrals which UFL adds up
_ANALYSED: dict[str, QuadratureRules] = {}  # by signature; they hold no mesh and no data


def with_shared_tags(form: Any) -> Any:
    """The same form, in which every integral carries the tags that DOLFINx would use for it."""
    tags: dict[str, Any] = {}
    for integral in form.integrals():
        kind, own = integral.integral_type(), integral.subdomain_data()
        if own is not None and tags.setdefault(kind, own) is not own:
            raise InputError(
                f"the form's {_measure_name(integral)} measures have different subdomain_data, "
                "and DOLFINx takes only one for each kind of measure. Merge the tags"
            )
    return ufl.Form(
        [
            integral.reconstruct(subdomain_data=tags.get(integral.integral_type()))
            for integral in form.integrals()
        ]
    )


def tag_arrays(form: Any) -> list[Any]:
    """The arrays that say which entities the form's subdomains have."""
    distinct = {id(i.subdomain_data()): i.subdomain_data() for i in form.integrals()}
    arrays = []
    for tags in distinct.values():
        if isinstance(tags, dolfinx.mesh.MeshTags):
            arrays += [tags.indices, tags.values]
        elif isinstance(tags, list):
            arrays += [np.asarray(item) for pair in tags for item in pair]
    return arrays


def untagged_measures(form: Any) -> list[str]:
    """Measures such as dx(2) in a form without tags. DOLFINx integrates them over nothing."""
    return sorted(
        {
            f"{_measure_name(integral)}({integral.subdomain_id()})"
            for integral in _by_subdomain(form)
            if integral.subdomain_id() != "everywhere" and integral.subdomain_data() is None
        }
    )


def with_exact_signature(form: Any) -> Any:
    """The same form, with a signature that tells any two custom quadrature rules apart.

    Compiled forms are cached by their signature, and UFL's holds arrays only as NumPy prints them:
    to a few digits, and without the middle of a long one.
    """
    arrays = [
        value
        for integral in form.integrals()
        for _, value in sorted(integral.metadata().items())
        if isinstance(value, np.ndarray)
    ]
    for element in ufl.algorithms.extract_elements(form):
        if element.has_custom_quadrature:
            arrays += element.custom_quadrature()
    if not arrays:
        return form
    digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
    return ufl.Form([_with_metadata(i, {"rule_digest": digest}) for i in form.integrals()])


@dataclass(frozen=True)
class QuadratureRules:
    """The rule that the form compiler chooses for each integral of a form."""

    rules: dict[tuple[str, Any, str], dict[str, Any]]  # by type, subdomain and original metadata
    # Whether a rule of one point may share its kernel with another rule. FFCx 0.11 takes what it
    # evaluates at that point for constant in the cell, and may reuse it at the other rule's
    # points. No derived form can be relied on to do the same.
    mixes_one_point_rule: bool

    @classmethod
    def of(cls, form: Any) -> QuadratureRules:
        if (signature := form.signature()) not in _ANALYSED:
            _ANALYSED[signature] = cls._analysed(form)
        return _ANALYSED[signature]

    @classmethod
    def _analysed(cls, form: Any) -> QuadratureRules:
        marked = ufl.Form([_with_metadata(i, {_GROUP: _group(i)}) for i in form.integrals()])
        analysis = import_module("ffcx.analysis").analyze_ufl_objects([marked], np.float64)
        rules, is_mixed = {}, False
        for kernel in analysis.form_data[0].integral_data:
            chosen = [integral.metadata() for integral in kernel.integrals]
            is_mixed |= len({_has_one_point(metadata) for metadata in chosen}) > 1
            for metadata, subdomain in product(chosen, kernel.subdomain_id):
                subdomain = "everywhere" if subdomain == "otherwise" else subdomain
                rule = {key: metadata[key] for key in _RULE_KEYS if key in metadata}
                rules[kernel.integral_type, subdomain, metadata[_GROUP]] = rule
        return cls(rules, is_mixed)

    def imposed_on(self, form: Any) -> Any:
        """`form` with these rules spelled out, so that all that is derived from it keeps them."""
        integrals = []
        for integral in _by_subdomain(form):
            key = integral.integral_type(), integral.subdomain_id(), _group(integral)
            integrals.append(_with_metadata(integral, self.rules.get(key, {})))
        return ufl.Form(integrals)


def _by_subdomain(form: Any) -> Iterator[Any]:
    """The integrals, with one over several subdomains split into one for each."""
    for integral in form.integrals():
        subdomains = integral.subdomain_id()
        for subdomain in subdomains if isinstance(subdomains, tuple) else (subdomains,):
            yield integral.reconstruct(subdomain_id=subdomain)


def _has_one_point(metadata: dict[str, Any]) -> bool:
    if metadata["quadrature_rule"] == "custom":
        return len(metadata["quadrature_weights"]) == 1
    return metadata["quadrature_rule"] != "vertex" and metadata["quadrature_degree"] <= 1


def _group(integral: Any) -> str:
    return str(ufl.utils.sorting.canonicalize_metadata(integral.metadata()))


def _with_metadata(integral: Any, more: dict[str, Any]) -> Any:
    return integral.reconstruct(metadata=integral.metadata() | more)


def _measure_name(integral: Any) -> str:
    return _MEASURES.get(integral.integral_type(), integral.integral_type())
