import numpy as np
import pytest
from gauge_writers import random_field, random_unitary

from probetrace.base.errors import InputError
from probetrace.lattice.fields.field import GaugeField


def test_u1_observables_follow_from_the_angles():
    a = np.random.default_rng(0).normal(size=(2, 3, 5))
    field = GaugeField.from_angles(a)
    assert (field.shape, field.colours, field.links.shape) == ((3, 5), 1, (2, 3, 5, 1, 1))
    flux = a[0] + np.roll(a[1], -1, 0) - np.roll(a[0], -1, 1) - a[1]
    assert field.plaquette() == pytest.approx(np.cos(flux).mean())
    assert field.link_trace() == pytest.approx(np.cos(a).mean())


@pytest.mark.parametrize(("shape", "colours"), [((3, 4), 1), ((2, 3, 4, 5), 3)])
def test_a_transformation_rotates_both_ends_and_keeps_the_plaquette(shape, colours):
    field = random_field(shape, colours, spread=0.4)
    g = random_unitary(np.random.default_rng(1), shape, colours)
    other = field.transformed(g)
    origin = (0,) * len(shape)
    last = (*origin[1:], -1)
    assert other.links[-1][last] == pytest.approx(g[last] @ field.links[-1][last] @ g[origin].conj().T)
    assert other.plaquette() == pytest.approx(field.plaquette())
    assert other.link_trace() < field.link_trace() - 0.3


def test_links_are_a_read_only_copy():
    links = np.ones((2, 4, 4, 1, 1), complex)
    field = GaugeField(links)
    links[:] = -1
    assert field.link_trace() == 1
    with pytest.raises(ValueError, match="read-only"):
        field.links[0] = -1


def spoiled(value):
    links = np.ones((2, 4, 4, 1, 1), complex)
    links[1, 2, 3] = value
    return links


@pytest.mark.parametrize(
    ("build", "values", "cause"),
    [
        (GaugeField, spoiled(np.nan), r"direction 1 at site \(2, 3\) holds NaN"),
        (GaugeField, spoiled(1.01), r"direction 1 at site \(2, 3\) is not unitary"),
        (GaugeField, np.ones((2, 4, 4)), "must have shape"),
        (GaugeField, np.ones((4, 4, 4, 1, 1)), "must have shape"),
        (GaugeField, np.ones((2, 4, 4, 2, 2)), "N = 1 or 3"),
        (GaugeField, np.ones((3, 4, 4, 4, 1, 1)), "2 or 4 whole extents"),
        (GaugeField, np.ones((2, 0, 4, 1, 1)), "at least 2"),
        (GaugeField, "links", "expected numbers"),
        (GaugeField, [[1], [1, 2]], "not a regular array"),
        (GaugeField.from_angles, np.zeros((4, 4, 2)), r"of shape \(2, X, T\)"),
        (GaugeField.from_angles, np.ones((2, 4, 4), complex), "must be real"),
        (GaugeField.from_angles, np.full((2, 4, 4), np.inf), "infinity"),
    ],
)
def test_bad_links_are_refused_by_name(build, values, cause):
    with pytest.raises(InputError, match=f"^mine.*{cause}"):
        build(values, name="mine")


@pytest.mark.parametrize(
    ("g", "cause"), [(np.ones((4, 4)), "must have shape"), (np.zeros((4, 4, 1, 1)), "not unitary")]
)
def test_a_bad_transformation_is_refused(g, cause):
    with pytest.raises(InputError, match=f"gauge transformation.*{cause}"):
        random_field((4, 4), 1).transformed(g)
