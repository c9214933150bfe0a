"""Reading what a caller hands over as F and u: a residual, an energy, or an equation a == L."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from obstacle.backend import basix, dolfinx, ufl
from obstacle.errors import InputError
from obstacle.fem.measure_rules import with_exact_signature, with_shared_tags
from obstacle.fem.nonlinear import derivative_of
from obstacle.mesh.build import check_cells


@dataclass(frozen=True)
class GivenForm:
    """The caller's F(u; v) is `left` - `right`, each as DOLFINx assembles it on its own."""

    left: Any  # a form in u and the test function
    right: Any = None  # the L of a == L
    energy: Any = None  # whose derivative `left` is

    @property
    def sides(self) -> list[Any]:
        return [self.left] if self.right is None else [self.left, self.right]


def check_space(u: Any) -> None:
    if not isinstance(u, dolfinx.fem.Function):
        raise InputError(f"u must be a dolfinx.fem.Function, not {type(u).__name__}")
    V, element = u.function_space, u.function_space.ufl_element()
    fault = None
    if element.is_mixed or list(V.component()):
        fault = "a mixed or vector space" if element.is_mixed else "a part of a larger space"
    elif u.ufl_shape:
        fault = f"a vector or tensor space, with values of shape {u.ufl_shape}"
    elif element.is_quadrature or element.element_family != basix.ElementFamily.P:
        fault = f"a space of {element.family_name} elements"
    elif element.discontinuous:
        fault = "a discontinuous space"
    if fault is not None:
        raise InputError(f"u must be in a scalar, continuous Lagrange space, but is in {fault}")
    if u.x.array.dtype != np.float64:
        raise InputError(f"u must have real values in double precision, not {u.x.array.dtype}")
    check_cells(V.mesh)


def read_form(F: Any, u: Any) -> GivenForm:
    """Raises `InputError` if F is no form for u."""
    if isinstance(F, ufl.equation.Equation):
        if _rank(F.lhs) == 2 and _rank(F.rhs) == 1:
            return _linear_equation(_checked(F.lhs, u), _checked(F.rhs, u), u)
        F = F.lhs - F.rhs if isinstance(F.rhs, ufl.Form) else F.lhs if F.rhs == 0 else None
    F = _checked(F, u)
    if _rank(F) == 0:
        residual = ufl.derivative(F, u, ufl.TestFunction(u.function_space))
        if not ufl.algorithms.expand_derivatives(residual).arguments():
            raise InputError("the energy does not depend on u; is it written in another Function?")
        return GivenForm(residual, energy=F)
    if _rank(F) == 1:
        return GivenForm(F)
    # DOLFINx assembles a - L only as its two sides. Where it has none, the trial function is u.
    residual, trial = _in_terms_of(u, F), F.arguments()[1]
    bilinear = derivative_of(residual, u, trial)
    if not is_affine(residual, bilinear, u):
        return GivenForm(residual)
    at_zero = ufl.algorithms.expand_derivatives(ufl.replace(residual, {u: ufl.zero()}))
    return _linear_equation(bilinear, -at_zero if _rank(at_zero) == 1 else None, u)


def is_affine(residual: Any, jacobian: Any, u: Any) -> bool:
    """A jump in u has no derivative to give it away, so the conditions are searched too."""
    expanded = ufl.algorithms.expand_derivatives(residual)
    switches = ufl.algorithms.extract_type(expanded, ufl.classes.Condition)
    return not any(_uses(part, u) for part in (jacobian, *switches))


def _linear_equation(a: Any, L: Any, u: Any) -> GivenForm:
    if L is not None and _uses(L, u):
        raise _both_unknowns()
    return GivenForm(_in_terms_of(u, a), L)


def _in_terms_of(u: Any, form: Any) -> Any:
    """With u in place of the trial function."""
    form = ufl.algorithms.expand_derivatives(form)
    if _uses(form, u):
        raise _both_unknowns()
    return ufl.replace(form, dict.fromkeys(form.arguments()[1:], u))


def _both_unknowns() -> InputError:
    return InputError("the form has both u and a trial function; write it in one of them")


def _checked(F: Any, u: Any) -> Any:
    if not isinstance(F, ufl.Form):
        hint = (
            ", not yet compiled" if isinstance(F, dolfinx.fem.Form) else ", such as integrand * dx"
        )
        raise InputError(f"F must be a UFL form{hint}; this is {type(F).__name__}")
    V, arguments = u.function_space, F.arguments()
    if len(arguments) > 2 or any(argument.ufl_function_space() != V for argument in arguments):
        raise InputError("the form's test and trial functions must be in the space of u")
    if any(
        domain.ufl_cargo() is not V.mesh._cpp_object for domain in ufl.domain.extract_domains(F)
    ):
        raise InputError("the form has a Function or a measure on another mesh than that of u")
    return with_exact_signature(with_shared_tags(F))


def _rank(form: Any) -> int | None:
    return len(form.arguments()) if isinstance(form, ufl.Form) else None


def _uses(expression: Any, u: Any) -> bool:
    return any(function is u for function in ufl.algorithms.extract_coefficients(expression))
