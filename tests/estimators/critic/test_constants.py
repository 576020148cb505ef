from shsodm_garage.estimators.critic import constants
from shsodm_garage.networks import optimisers
from shsodm_garage.updates import kfac
from tests.helpers import ROOT


def test_every_constant_is_in_the_methods_table():
    text = (ROOT / "docs/method/critic.md").read_text("utf-8")
    names = [name for module in (constants, optimisers, kfac) for name in vars(module)]
    assert [name for name in names if name.isupper() and f"`{name}`" not in text] == ["KFAC"]
