from itertools import islice

import numpy as np
import pytest
from gauge_writers import random_field, random_unitary

from probetrace.base.errors import InputError, SolverError
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.fields.heatbath import markov_chain
from probetrace.lattice.fields.landau import landau_rotation
from probetrace.lattice.formats.reading import read_gauge

CASES = [((16, 12), 2.0, 1, False), ((3, 4, 2, 5), 1.2, 1, False), ((6, 5), 8.0, 3, True)]
CASES += [((4, 4, 4, 4), 5.5, 3, phases) for phases in (False, True)]


def thermal(shape, beta, colours):
    return next(markov_chain(shape, beta, colours, thermalisation=20))


def scrambled(field, seed=7):
    return field.transformed(random_unitary(np.random.default_rng(seed), field.shape, field.colours))


@pytest.mark.parametrize(("shape", "beta", "colours", "phases"), CASES)
def test_the_gauge_condition_holds(shape, beta, colours, phases):
    field = thermal(shape, beta, colours)
    fixed = field.landau(phases=phases)
    potential = (fixed.links - fixed.links.conj().swapaxes(-1, -2)) / 2j
    divergence = sum(a - np.roll(a, 1, mu) for mu, a in enumerate(potential))
    if colours == 3 and not phases:
        divergence -= np.einsum("...ii", divergence)[..., None, None] * np.eye(3) / 3
        np.testing.assert_allclose(np.linalg.det(landau_rotation(field)), 1, atol=1e-11)
    assert np.mean(np.abs(divergence) ** 2) * colours < 2e-14
    assert fixed.plaquette() == pytest.approx(field.plaquette(), abs=1e-12)
    assert fixed.link_trace() > 0.7


@pytest.mark.parametrize(("shape", "beta", "colours", "phases"), CASES)
def test_the_result_does_not_depend_on_the_input_gauge(shape, beta, colours, phases):
    field = thermal(shape, beta, colours)
    rounded = GaugeField(scrambled(field, 8).links.astype(np.complex64))
    expected = field.landau(starts=1, phases=phases).links
    np.testing.assert_allclose(scrambled(field).landau(starts=1, phases=phases).links, expected, atol=1e-6)
    np.testing.assert_allclose(rounded.landau(starts=1, phases=phases).links, expected, atol=1e-3)


@pytest.mark.parametrize(("shape", "colours"), [((32, 32), 1), ((4, 4, 4, 6), 3), ((2, 2, 2, 2), 3)])
def test_a_pure_gauge_becomes_unit_links(shape, colours):
    unit = GaugeField(np.tile(np.eye(colours), (len(shape), *shape, 1, 1)))
    assert unit.landau().link_trace() == pytest.approx(1, abs=1e-10)
    assert scrambled(unit).landau().link_trace() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("holonomy", [0.5, 3.0, -3.0, 5.0])
def test_a_toron_takes_its_smallest_winding(holonomy):
    angles = np.zeros((2, 16, 24))
    angles[1] = holonomy / 24
    fixed = scrambled(GaugeField.from_angles(angles)).landau()
    np.testing.assert_allclose(np.angle(fixed.links[1]), np.angle(np.exp(1j * holonomy)) / 24, atol=1e-5)


def test_phases_spread_a_centre_element_evenly():
    links = np.tile(np.eye(3, dtype=complex), (4, 4, 4, 4, 6, 1, 1))
    links[0, 2] *= np.exp(2j * np.pi / 3)
    links[3, :, :, :, 1] *= np.exp(-2j * np.pi / 3)
    field = scrambled(GaugeField(links))
    fixed = field.landau(phases=True)
    for link, turns in zip(fixed.links, (1 / 12, 0, 0, -1 / 18), strict=True):
        assert np.abs(link - np.exp(2j * np.pi * turns) * np.eye(3)).max() < 1e-5
    assert field.landau().link_trace() < fixed.link_trace() - 0.02


def test_a_smooth_field_is_recovered_without_vortices():
    for seed in range(3):
        planted = random_field((48, 48), 1, seed, spread=0.45)
        near = np.abs(np.angle(scrambled(planted).landau().links) - np.angle(planted.links))
        assert near.max() < 1.6  # a leftover vortex would turn some link much further


def test_more_starts_find_better_maxima():
    fields = list(islice(markov_chain((24, 24), 1.0, 1, thermalisation=10), 4))
    gains = [field.landau(starts=6).link_trace() - field.landau(starts=1).link_trace() for field in fields]
    assert min(gains) > -1e-7
    assert max(gains) > 1e-4


def test_a_rotation_is_remembered_for_its_options_and_reproducible():
    field = random_field((12, 12), 1)
    g = landau_rotation(field, seed=1)
    assert landau_rotation(field, seed=1) is g
    assert not g.flags.writeable
    assert not np.allclose(landau_rotation(field, seed=2), g)
    np.testing.assert_array_equal(landau_rotation(GaugeField(field.links), seed=1), g)


def test_a_missed_tolerance_is_an_error():
    field = GaugeField(random_field((2, 4, 4, 4), 3).links, name="rough")
    with pytest.raises(SolverError, match=r"rough: .* residual .* in 3 sweeps"):
        field.landau(max_sweeps=3)


@pytest.mark.parametrize("option", [{"starts": 0}, {"tolerance": float("nan")}, {"seed": -1}, {"max_sweeps": 0}])
def test_bad_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        random_field((4, 4), 1).landau(**option)


def test_public_fields_in_two_gauges_meet(public_data):
    for index in range(0, 200, 10):
        one, other = (read_gauge(public_data / "schwinger" / f"16x16{end}.npy", index) for end in ("", "_other_gauge"))
        np.testing.assert_allclose(one.landau().links, other.landau().links, atol=1e-4)
