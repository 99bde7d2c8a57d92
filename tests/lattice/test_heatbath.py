from itertools import islice

import numpy as np
import pytest
from scipy.special import i0, i1

from probetrace.base.errors import InputError
from probetrace.lattice.fields.heatbath import markov_chain


def assert_plaquette(chain, count, expected, precision):
    values = np.array([field.plaquette() for field in islice(chain, count)])
    error = values.std(ddof=1) / np.sqrt(count)
    assert error < precision
    assert abs(values.mean() - expected) < 4 * error


@pytest.mark.parametrize("beta", [0.0, 0.3, 2.0, 5.0])
def test_u1_plaquette_is_a_ratio_of_bessel_functions(beta):
    chain = markov_chain((24, 25), beta, 1, seed=1, thermalisation=50, separation=3)
    assert_plaquette(chain, 300, i1(beta) / i0(beta), precision=2e-3)


@pytest.mark.parametrize("beta", [1.0, 6.0])
def test_su3_plaquette_in_two_dimensions_is_an_integral_over_the_group(beta):
    a, b = np.meshgrid(*[np.linspace(0, 2 * np.pi, 64, endpoint=False)] * 2)
    c = -a - b
    trace = (np.cos(a) + np.cos(b) + np.cos(c)) / 3
    weight = (np.sin((a - b) / 2) * np.sin((b - c) / 2) * np.sin((c - a) / 2)) ** 2 * np.exp(beta * trace)
    chain = markov_chain((16, 16), beta, 3, seed=2, thermalisation=20, separation=2)
    assert_plaquette(chain, 300, np.average(trace, weights=weight), precision=1.5e-3)


def test_su3_plaquette_at_beta_6():
    fields = list(islice(markov_chain((8, 8, 8, 8), 6.0, 3, seed=3, thermalisation=24, separation=2), 8))
    assert np.mean([field.plaquette() for field in fields]) == pytest.approx(0.5942, abs=0.002)
    np.testing.assert_allclose(np.linalg.det(fields[-1].links), 1, atol=1e-13)


@pytest.mark.parametrize("colours", [1, 3])
def test_a_chain_depends_on_its_seed_alone(colours):
    first, twin, other = (markov_chain((2, 3, 2, 4), 2.0, colours, seed, 2, 1) for seed in (5, 5, 6))
    fields = list(islice(first, 2))
    assert not np.allclose(next(other).links, fields[0].links)
    assert not np.allclose(fields[1].links, fields[0].links)
    for field in fields:
        np.testing.assert_array_equal(next(twin).links, field.links)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"shape": (4, 4, 4)}, "2 or 4 whole extents"),
        ({"shape": (1000,) * 4}, "memory"),
        ({"beta": float("nan")}, "beta"),
        ({"colours": 2}, "colours"),
        ({"seed": -1}, "seed"),
        ({"separation": 0}, "separation"),
    ],
)
def test_bad_arguments_are_refused_before_the_first_field(change, cause):
    with pytest.raises(InputError, match=cause):
        markov_chain(**{"shape": (4, 4), "beta": 2.0, "colours": 1} | change)
