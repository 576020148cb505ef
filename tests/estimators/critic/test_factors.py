import pytest
import torch

from shsodm_garage.estimators.critic import FactoredFisher, factors
from tests.mdp import dense


def covariance(size):
    root = torch.randn(size, size).double()
    return root @ root.T + torch.eye(size)


def test_the_metric_of_a_kronecker_fisher_matrix_is_that_matrix(monkeypatch):
    monkeypatch.setattr(factors, "FIRST_DRAWS", 4000)
    torch.manual_seed(0)
    layer = [torch.zeros(3, 4).double(), torch.zeros(3).double()]
    places = torch.arange(15).view(3, 5)
    order = torch.cat([places[:, :4].flatten(), places[:, 4]])  # The matrix, and then the bias.
    exact = torch.block_diag(
        torch.kron(covariance(3), covariance(5))[order][:, order], covariance(2)
    )
    root = torch.linalg.cholesky(exact)
    metric = FactoredFisher(0).update(
        [*layer, torch.zeros(2).double()], lambda: root @ torch.randn(17).double()
    )
    whiten, lift = (dense(function, root[0]).T for function in (metric.whiten, metric.lift))
    torch.testing.assert_close(whiten, lift.T)
    torch.testing.assert_close(whiten @ exact @ lift, torch.eye(17).double(), atol=0.1, rtol=0)


def test_a_long_side_keeps_its_scale_and_no_matrix():
    torch.manual_seed(0)
    fisher = FactoredFisher(0)
    metric = fisher.update([torch.zeros(2, 3, 20, 20)], lambda: 7 * torch.randn(2400))
    assert [gram.shape for gram in fisher.grams[0]] == [(2, 2), (1, 1)]
    assert metric.whiten(torch.ones(2400)).tolist() == pytest.approx([1 / 7] * 2400, rel=0.05)
