import numpy as np
import pytest
import torch

import shsodm_garage
from shsodm_garage import Curvature, UserError
from shsodm_garage.estimators import Model
from tests.helpers import SMALL_CRITIC, TINY, results


def from_halves(gradients, hessians):
    pairs = zip(gradients, hessians, strict=True)
    return Curvature(tuple(Model(g, h.mv, h.mv, None, None, None) for g, h in pairs))


def test_the_spectrum_is_that_of_the_halves_mean():
    torch.manual_seed(0)
    values = torch.linspace(-0.9, 1.05, 60).double()
    axes, noise = torch.linalg.qr(torch.randn(60, 60).double()).Q, torch.randn(60).double().diag()
    hessian = axes * values @ axes.T
    local = from_halves([values] * 2, [hessian + noise, hessian - noise])
    assert local.extreme_eigenvalues == pytest.approx((-0.9, 1.05))
    np.testing.assert_allclose(local.eigenvalues, values)
    assert local.condition_number == pytest.approx(1.05 / values.abs().min().item())


@pytest.mark.parametrize("ratio", [0.7, 5])
def test_a_known_signal_to_noise_ratio_is_found(ratio):
    torch.manual_seed(0)
    halves = ratio + 2**0.5 * torch.randn(2, 1500).double()  # Their mean's error is 1 an entry.
    local = from_halves(halves, halves.diag_embed())
    assert [local.gradient_snr, local.hessian_snr] == pytest.approx([ratio] * 2, rel=0.2)


@pytest.mark.parametrize(
    "settings",
    [
        {"algo": "vr-scrn"},
        {"algo": "ppo"},
        {"hessian": "zero"},
        {"preset": "critic", **SMALL_CRITIC},
    ],
)
def test_a_callback_sees_the_live_run_and_leaves_it_as_it_was(tmp_path, settings):
    seen, settings = [], TINY | settings | {"steps": 400}

    def look(_):
        seen.append(shsodm_garage.curvature(tmp_path / "watched"))

    shsodm_garage.train(out=tmp_path / "watched", callback=look, **settings)
    plain = shsodm_garage.train(out=tmp_path / "plain", **settings)
    assert results(tmp_path / "watched") == results(plain.path)
    saved = shsodm_garage.curvature(plain)
    assert saved.gradient.equal(seen[-1].gradient)
    assert not saved.gradient.equal(seen[0].gradient)
    assert saved.hvp(saved.gradient).any()
    assert saved.gradient @ saved.fvp(saved.gradient) > 0


def test_a_larger_batch_has_a_clearer_gradient(tmp_path):
    run = shsodm_garage.train(out=tmp_path, **TINY | {"steps": 1})
    small, large = (shsodm_garage.curvature(run, batch_size=n).gradient_snr for n in (100, 10_000))
    assert large > 2 * small


def test_a_critic_that_is_not_fitted_is_refused(tmp_path):
    run = shsodm_garage.train(out=tmp_path, preset="critic", **TINY | {"steps": 1})
    with pytest.raises(UserError, match="not fitted yet"):
        shsodm_garage.curvature(run)
