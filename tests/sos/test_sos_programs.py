"""The layer under verify and design: polynomials, rounding and the exact check."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy
from flint import fmpq

from safe_shield.model import ControlAffineSystem
from safe_shield.sos.algebra.affine import Affine
from safe_shield.sos.algebra.equations import Equations
from safe_shield.sos.algebra.polynomials import Frame, evaluate, monomials, rational, ring_of, text
from safe_shield.sos.proofs.proof import Identity, Proof, Squares, find_flaw
from safe_shield.sos.proofs.prover import DegreePlan, Solver, prove
from safe_shield.sos.translate import polynomial, system_problem

RING = ring_of(2)
X, Y = RING.gens()
ONE = RING.constant(1)
PLANE = ControlAffineSystem(["x", "y"], ["u"], ["u", "u"])


def random_polynomial(random):
    denominators = [1, 3, 8, 1000, 10**20]
    return sum(m * fmpq(int(random.integers(-99, 99)), denominators[random.integers(5)]) for m in monomials(RING, 4))


def gram(rows):
    return Squares(tuple(monomials(RING, 9)[: len(rows)]), tuple(tuple(map(rational, row)) for row in rows))


def nonnegative(poly, dimension=2, lift=0):
    """Try to prove poly ≥ 0 everywhere, as the claim that B, here the whole space, lies in its set."""
    names = [f"x{i}" for i in range(dimension)]
    problem = system_problem(ControlAffineSystem(names, ["u"], ["u"] * dimension), ())
    problem = replace(problem, chains=((problem.ring.constant(1),),), safe_set=(poly,))
    frame = Frame.around(-np.ones(dimension), np.ones(dimension))
    return prove(problem, "safe_set", frame, DegreePlan(0, lift), Solver())


@pytest.mark.parametrize("seed", range(5))
def test_a_polynomial_survives_being_written_and_read(seed):
    poly = random_polynomial(np.random.default_rng(seed))
    assert polynomial(PLANE.parse(text(poly, PLANE.states)), PLANE.state_symbols, "p") == poly


def test_values_agree_with_the_compiled_model():
    random = np.random.default_rng(0)
    poly, points = random_polynomial(random), random.normal(size=(20, 2))
    np.testing.assert_allclose(evaluate([poly], points), PLANE.evaluator([text(poly, PLANE.states)])(points))


def test_a_frame_maps_its_box_to_the_unit_box_and_back():
    frame = Frame.around(np.array([-1.0, 10]), np.array([3.0, 11]))
    assert frame.inward(X + Y) == 1 + 2 * X + fmpq(21, 2) + Y / 2
    poly = random_polynomial(np.random.default_rng(1))
    assert frame.outward(frame.inward(poly)) == poly


def test_a_product_of_unknowns_is_its_first_order_expansion():
    product = Affine(X, {0: ONE}) * Affine(Y, {1: X})
    assert product.at([fmpq(2), fmpq(3)]) == (X + 2) * (Y + 3 * X) - 2 * 3 * X


@pytest.mark.parametrize("seed", range(30))
def test_definiteness_agrees_with_sympy(seed):
    random = np.random.default_rng(seed)
    factor = random.integers(-3, 4, (5, int(random.integers(3, 8))))
    matrix = factor @ factor.T - int(random.integers(0, 2)) * np.eye(5, dtype=int)
    assert gram(matrix).is_definite() == sympy.Matrix(matrix).is_positive_definite


def test_an_eigenvalue_that_floats_cannot_see_is_not_taken_for_positive():
    assert not gram([[1, Fraction(1, 3)], [Fraction(1, 3), Fraction(1, 9) - Fraction(1, 10**40)]]).is_definite()
    for k in range(2, 60):  # Floats round some of these up to definite matrices.
        assert not gram([[1, Fraction(1, k)], [Fraction(1, k), Fraction(1, k * k)]]).is_definite()


def test_an_unsymmetric_gram_matrix_is_refused():
    assert not gram([[1, -9], [0, 1]]).is_definite()


def test_rounding_meets_the_equations_exactly_and_stays_near():
    equations = Equations()
    terms = [X / 3 + Y / 7, X / 11 - Y, ONE, X + Y + 1]
    for column, term in enumerate(terms):
        equations.add(0, column, term)
    equations.equate(0, X + 2)
    matrix, target = equations.floats(4)
    solution = np.linalg.lstsq(matrix.toarray(), target)[0]
    point = equations.round(solution, 1e-6)
    assert sum(term * value for term, value in zip(terms, point, strict=True)) == X + 2
    np.testing.assert_allclose([float(value) for value in point], solution, atol=1e-5)


@pytest.mark.parametrize("dimension", [1, 3, 5])
def test_a_sum_of_squares_is_proved_in_any_number_of_states(dimension):
    x = ring_of(dimension).gens()
    poly = sum((x[i] ** 2 - x[i - 1] + 1) ** 2 for i in range(dimension)) + fmpq(1, 10)
    assert nonnegative(poly, dimension).proof is not None
    assert nonnegative(poly - 2 * dimension, dimension).proof is None  # It is negative at the origin.


def test_a_square_with_no_room_is_proved_by_shrinking_its_basis():
    assert nonnegative((X - 2 * Y + 1) ** 2).proof is not None


def test_a_polynomial_that_dips_below_the_solver_tolerance_is_not_proved():
    assert nonnegative((X - 2 * Y + 1) ** 2 - fmpq(1, 10**12)).proof is None


def test_the_proof_by_hand_of_the_benchmark_is_accepted():
    """With u = -x nothing moves, so neither b falls nor V rises."""
    problem = system_problem(ControlAffineSystem(["x", "y"], ["u", "v"], ["x + u", "y + v"]), ())
    square = X**2 + Y**2
    problem = replace(problem, chains=((square - 8 * Y + 12,),), lyapunov=square, gamma=square, goal=(0 * X, 0 * X))
    assert find_flaw(problem, "compatible", Proof((-X, -Y), ())) is None
    assert "has no proof" in find_flaw(problem, "compatible", Proof((-2 * X, -2 * Y), ()))


def test_a_positive_function_needs_an_epsilon_above_zero():
    problem = replace(system_problem(PLANE, ()), lyapunov=X**2, gamma=X**2, goal=(0 * X, 0 * X))
    nothing, square = Identity((Squares((), ()),), ()), Identity((Squares((X,), ((fmpq(1),),)),), ())
    assert "may vanish" in find_flaw(problem, "positive", Proof((0 * X,), (nothing, square)))
