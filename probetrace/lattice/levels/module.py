"""`LevelModule`: the fitted levels as an `Estimator`, and `loops`, which runs them on a field."""

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from probetrace.base.errors import InputError
from probetrace.estimators.baselines.probing import require_count
from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.estimators.estimator import Estimator
from probetrace.lattice.dirac.insertion import SpinInsertion
from probetrace.lattice.dirac.wilson import Wilson, wilson
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.levels.halves import Basis, Half
from probetrace.lattice.levels.ladder import Exact, Ladder, Level, Loops, climbed
from probetrace.lattice.levels.paths import LONGEST
from probetrace.linalg.inverse import Inverse
from probetrace.linalg.operators import Operator

MOST_POLYNOMIALS = 3
#: The columns of `coefficients` that E has: the powers of (kappa H)^2, and A^-1.
EXACT_COLUMNS = max(LONGEST.values()) // 2 + 2
PRODUCTS = 20_000


class LevelModule(Estimator):
    """Estimates the loops of a Wilson operator, and so its trace, with no bias and no gauge fixing.

    D^-1 = E + (P_1 - E) + ... + (D^-1 - P_n), where E is summed exactly over closed paths, and the P_i are polynomials
    in the even-odd Schur complement. Each bracket is a level with random sources of its own, so any `coefficients` are
    unbiased on any lattice. `fit` with `configs/loops.yaml` chooses the levels, and `TraceLearner` trains them.

    Args:
        kappa: The hopping parameter.
        csw: The clover coefficient.
        boundary: A sign for each axis. By default only time is antiperiodic.
        degree: The highest that a polynomial may have.
        rtol: The relative residual of the solves.

    Raises:
        InputError: For an argument out of range; and in use, for another operator or an odd extent.
    """

    needs_gauge = False
    basis: Tensor
    layout: Tensor
    figures: Tensor

    def __init__(
        self, kappa: float, csw: float = 0.0, boundary: list[int] | None = None, degree: int = 128, rtol: float = 1e-8
    ) -> None:
        super().__init__()
        require_count("degree", degree)
        self.kappa, self.csw, self.boundary, self.degree, self.rtol = kappa, csw, boundary, degree, rtol
        #: A row for E and for each polynomial. Until it is fitted, E is the identity and there is no polynomial.
        start = torch.zeros(MOST_POLYNOMIALS + 1, EXACT_COLUMNS + degree + 1, dtype=torch.float64, device="cpu")
        start[0, 0] = 1
        self.coefficients = nn.Parameter(start)
        self.register_buffer("basis", start.new_tensor(Basis()))
        #: The order of E, the deflated modes, and each polynomial's degree, or -1.
        self.register_buffer("layout", torch.tensor([0, 0, *[-1] * MOST_POLYNOMIALS], device="cpu"))
        #: For each level: its colours, the variance of a pass, and the products for a source.
        self.register_buffer("figures", start.new_tensor([[2.0, 1.0, 50.0]] * (MOST_POLYNOMIALS + 1)))

    @property
    def _degrees(self) -> list[int]:
        return [each for each in self.layout[2:].tolist() if each >= 0]

    def _ladder(self) -> Ladder:
        rows, (order, modes) = self.coefficients.detach().double().cpu().numpy(), self.layout[:2].tolist()
        basis, exact = Basis(*self.basis.tolist()), Exact(rows[0, : order // 2 + 1], rows[0, EXACT_COLUMNS - 1])
        polynomials = [
            _in_basis(exact.hops, basis, self.degree) * (not self.csw),
            *rows[1 : len(self._degrees) + 1, EXACT_COLUMNS:],
        ]
        parts: list[Any] = [
            partial(_difference, upper - lower, basis) for lower, upper in itertools.pairwise(polynomials)
        ]
        parts.append(partial(_remainder, polynomials[-1], basis, self.rtol))
        if self.csw:
            parts[0] = partial(_less, parts[0], exact)
        figures = self.figures.tolist()
        return Ladder(
            exact, [Level(part, int(each[0]), *each[1:]) for part, each in zip(parts, figures, strict=False)], modes
        )

    def terms(self, operator: Operator) -> Tensor:
        return torch.tensor(np.array([self.estimate(operator).value]), device=self.error.device)

    def estimate(self, operator: Any, *, seed: int | None = None, products: int = PRODUCTS) -> Estimate:
        """tr(D^-1), as the sum of the loops.

        Args:
            operator: `inverse(lattice.wilson(...))`, with the model's own parameters.
            seed: Makes the result repeatable.
            products: The budget, in products with D.

        Returns:
            An unbiased `Estimate`.

        Raises:
            InputError: For another operator.
        """
        dirac, gamma = dirac_within(operator)
        ours = self._wilson(dirac.field)
        if (given := dirac._entries).kappa != self.kappa or (given.csw, given.boundary) != (
            self.csw,
            ours._entries.boundary,
        ):
            raise InputError(f"{dirac.name} is not the operator of these levels, which are for kappa {self.kappa:g}")
        found = loops(self, dirac.field, products, seed=seed)
        error = float(np.linalg.norm(np.einsum("ntab,ba->n", found.scatter, gamma)))
        value = np.einsum("tab,ba->", found.value, gamma).real.item()
        return Estimate(value, error, 0, True, found.products, found.seconds, Scatter(error))

    def _wilson(self, field: GaugeField) -> Any:
        return wilson(field, self.kappa, csw=self.csw, boundary=self.boundary).to(self.coefficients.device)

    def _describe(self) -> str:
        (order, modes), degrees = self.layout[:2].tolist(), [f"degree {each}" for each in self._degrees]
        parts = [
            f"{name} ({colours:g} colours)"
            for name, colours in zip([*degrees, "solves"], self.figures[:, 0].tolist(), strict=False)
        ]
        return ", ".join([f"exact paths to order {order}", *[f"{modes} low modes"] * bool(modes), *parts])

    def extra_repr(self) -> str:
        return f"kappa {self.kappa:g}: {self._describe()}"


def dirac_within(operator: Any) -> tuple[Wilson, np.ndarray]:
    """D and gamma of the operator gamma D^-1."""
    solved = operator.inner if isinstance(operator, SpinInsertion) else operator
    if not (isinstance(solved, Inverse) and isinstance(dirac := solved.inner, Wilson) and not dirac._is_adjoint):
        raise InputError("this model needs inverse(lattice.wilson(field, kappa)), and no other operator")
    return dirac, operator.gamma if isinstance(operator, SpinInsertion) else np.eye(dirac.spins)


def _in_basis(hops: np.ndarray, basis: Basis, degree: int) -> np.ndarray:
    """A polynomial in 1 - S as a sum of the basis polynomials, by Horner's rule."""
    weights = np.zeros(max(degree, len(hops)) + 1)
    for each in hops[::-1]:
        weights = (
            (1 - basis.centre) * weights - basis.scale * np.r_[0, weights[:-1]] - basis.memory * np.r_[weights[1:], 0]
        )
        weights[0] += each
    return weights[: degree + 1]


def _difference(weights: np.ndarray, basis: Basis, half: Half, block: Tensor) -> Tensor:
    return half.polynomial(block, weights, basis)


def _remainder(weights: np.ndarray, basis: Basis, rtol: float, half: Half, block: Tensor) -> Tensor:
    """(S^-1 - P) z. The solve starts from P z, so it has fewer digits to gain."""
    block = block.to(torch.complex128)
    residual = block - half.schur.act(half.polynomial(block, weights, basis))
    shrunk = float((residual.norm(dim=0) / block.norm(dim=0).clamp(min=1e-300)).max())
    return half.solve(residual, min(rtol / max(shrunk, 1e-300), 0.01))


def _less(part: Any, exact: Exact, half: Half, block: Tensor) -> Tensor:
    return part(half, block) - exact.apply(half, block)


def whole_momenta(momenta: Any, field: GaugeField) -> tuple[np.ndarray, Any]:
    """With the opposite of each, and the places of those that were asked for."""
    axes = len(field.shape) - 1
    try:
        given = np.array([[0] * axes] if momenta is None else momenta, float)
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.ndim != 2 or given.shape[1] != axes or not len(given) or not (abs(given) < 1e9).all() or (given % 1).any():
        raise InputError(f"momenta must be a list of {axes} whole numbers each, in units of 2 pi over the extent")
    found, places = np.unique(np.vstack([given, -given]).astype(int), axis=0, return_inverse=True)
    return found, 0 if momenta is None else places.ravel()[: len(given)]


def loops(
    model: Any, field: GaugeField, products: float = PRODUCTS, *, seed: int | None = None, momenta: Any = None
) -> Loops:
    """The sum of D^-1[(x, a, c), (x, b, c)] over colours c and each time slice's sites x, without bias.

    Args:
        model: A `LevelModule`, from `fit --config configs/loops.yaml`. It may have been fitted on another lattice size.
        field: A gauge field with even extents, in any gauge.
        products: The budget, in products with D. All the work counts, the exact paths too.
        seed: Makes the result repeatable. By default every call draws new noise.
        momenta: A list such as `[(0, 0, 0), (1, 0, 0)]`, in units of 2 pi over each extent.

    Returns:
        `Loops`, whose `value` and `error` have the shape (T, spins, spins), after an axis for any momenta.

    Raises:
        InputError: For another kind of model, a bad argument, or an odd extent.
        SolverError: If a solve fails.

    >>> free = GaugeField(np.ones((2, 4, 4, 1, 1)))
    >>> loops(LevelModule(kappa=0.1), free, seed=0).value.shape
    (4, 2, 2)
    """
    if not isinstance(model, LevelModule):
        raise InputError(
            f"loops need a LevelModule, from fit with configs/loops.yaml, and not a {type(model).__name__}"
        )
    if isinstance(products, bool) or not isinstance(products, int | float | np.number) or not 0 < products < math.inf:
        raise InputError(f"products is {products!r}, but must be a positive number")
    require_count("seed", seed or 0, 0)
    dirac = model._wilson(field)
    ladder, (whole, asked) = model._ladder(), whole_momenta(momenta, field)
    if 2 * len(ladder.exact.hops) - 2 > LONGEST[len(field.shape)]:
        raise InputError(f"these levels were fitted in two dimensions, but {field.name} has {len(field.shape)}")
    found = climbed(ladder, dirac, whole, products, np.random.default_rng(seed))
    return replace(found, value=found.value[asked], error=found.error[asked], scatter=found.scatter[:, asked])
