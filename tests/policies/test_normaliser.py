import torch

from shsodm_garage.policies import ObservationNormaliser


def test_statistics_are_those_of_all_batches_together():
    torch.manual_seed(0)
    batches = [scale * torch.randn(size, 3) + scale for size, scale in [(1, 1), (50, 9), (7, 0.1)]]
    normaliser, everything = ObservationNormaliser(3), torch.cat(batches)
    for batch in batches:
        normaliser.update(batch)
    standardised = (everything - everything.mean(0)) / everything.std(0, correction=0)
    torch.testing.assert_close(normaliser(everything), standardised)


def test_constant_input_stays_finite():
    normaliser = ObservationNormaliser(1)
    normaliser.update(torch.ones(5, 1))
    assert normaliser(torch.tensor([[1.0], [2.0]])).tolist() == [[0], [10]]
