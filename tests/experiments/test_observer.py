import numpy as np
import pytest

from experiments import detectability, observer
from experiments.report import matching_views

SIDE = 2 * observer.REACH_PIXELS + 1
MIDDLE = np.array([[observer.REACH_PIXELS] * 2])


def ratings(signal, rng, sigma, slices=40, sites=60):
    """[slice, (absent, present), site] in white noise, from an observer trained on other noise."""
    profiles = observer.channels(5 / detectability.PIXEL_MM)
    flat = profiles.reshape(len(profiles), -1)
    absent = sigma * rng.standard_normal((2, slices * sites, SIDE**2), np.float32) @ flat.T
    training, test = np.stack([absent, absent + observer.responses(signal, MIDDLE, profiles)], 1)
    return (test @ observer.hotelling_template(training)).reshape(2, slices, sites).swapaxes(0, 1)


def test_in_white_noise_it_nears_the_matched_filter_and_knows_its_error():
    disc = detectability.draw_discs((SIDE, SIDE), MIDDLE, np.array([1]))
    assert disc.sum() * detectability.PIXEL_MM**2 == pytest.approx(60 * np.pi * 2.5**2, rel=0.02)
    ideal = np.linalg.norm(disc) / 150
    moments = np.array([*map(observer.moments, ratings(disc, np.random.default_rng(0), 150))])
    found = observer.detectability(moments)
    assert 0.9 * ideal < found < 1.03 * ideal
    # With paired noise, only the estimate of the variance scatters.
    assert observer.resampled(moments).std() == pytest.approx(found / np.sqrt(2 * 2400), rel=0.35)


def test_a_response_is_taken_around_its_site():
    image, profiles = np.zeros((90, 70)), observer.channels(6)
    image[80, 5] = 2
    found = observer.responses(image, np.array([[80, 5], [80, 8], [5, 60]]), profiles)
    assert found[:, 0] == pytest.approx([2, 2 * np.exp(-np.pi / 4), 0])


def test_sites_lie_apart_and_in_soft_tissue():
    hu = np.full((200, 200), -1000, np.float32)
    hu[20:180, 20:100] = 40
    sites = detectability.choose_sites(hu, np.random.default_rng(0))
    distances = np.linalg.norm(sites[:, None] - sites, axis=-1) + 99 * np.eye(len(sites))
    assert len(sites) >= 5 and distances.min() > detectability.SPACING_PIXELS
    assert (sites >= 28).all() and (sites < [172, 92]).all()


def test_matching_views_are_interpolated_and_never_extrapolated():
    curve = np.repeat([[1.0], [2], [3]], 3, 1)
    found = matching_views([60, 120, 480], curve, np.array([0.5, 2.5, 3.5]))
    assert found == pytest.approx([0, 240, np.inf])
