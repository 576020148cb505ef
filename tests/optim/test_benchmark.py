import re

import numpy as np
import pytest
import torch

from benchmarks.optimiser import classic, nist, profiles, solvers
from shsodm_garage.optim import minimize
from tests.helpers import ROOT

PROBLEMS = {problem.name: problem for problem in classic.PROBLEMS}


def test_the_examples_in_the_docs_do_what_they_say():
    text, names = (ROOT / "docs/guide/optimiser.md").read_text("utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, names)
    assert names["loss"] < 1e-5
    assert names["result"].x.tolist() == pytest.approx([1] * 5)
    assert names["fit"].x.tolist() == pytest.approx([1, 1])
    assert names["outcome"].success
    assert names["weights"].tolist() == pytest.approx([1] * 30, abs=0.1)
    assert (names["hessian"] @ names["step"].direction).tolist() == pytest.approx(
        (-names["g"] - names["step"].theta * names["step"].direction).tolist(), abs=1e-4
    )


def test_the_meter_counts_what_minimize_counts():
    problem = PROBLEMS["engval1"]

    def stop(intermediate_result):
        if intermediate_result.jac.norm() <= 1e-5:
            raise StopIteration

    result = minimize(problem.loss, problem.start, gtol=0, callback=stop)
    for name in ("HSODM in SciPy", "HSODM.step"):
        assert solvers.run(name, problem, np.inf, 1e-5).solved[0] == result.njev + result.nhev


@pytest.mark.parametrize("name", ["broydn3d", "cosine", "liarwhd", "power", "tridia"])
def test_takes_less_work_than_trust_krylov(name):
    ours, theirs = (
        solvers.run(solver, PROBLEMS[name], np.inf, 1e-5).solved[0]
        for solver in ("HSODM in SciPy", "trust-krylov")
    )
    assert ours < theirs


def test_a_profile_counts_no_failure_as_a_win():
    cost = np.array([[1, 3], [4, 2], [np.inf, 5], [np.inf, np.inf]])
    shares = profiles.profile(cost, np.array([1.0, 2, 3]))
    assert shares.tolist() == [[0.25, 0.5], [0.5, 0.5], [0.5, 0.75]]


def test_reads_a_file_in_nists_layout(tmp_path):
    (tmp_path / "DanWood.dat").write_text(
        "Data: 1 Response\n b1 = 1 2 9 9\n b2 = 3 1 9 9\nResidual Sum of Squares: 5E-1\n"
        "Data: y x\n 3 1\n 6 2\n"
    )
    (first, certified), (second, _) = nist.problems(tmp_path)
    assert certified == 0.5
    assert [p.loss(p.start) for p in (first, second)] == [torch.tensor(8), torch.tensor(5)]
    with pytest.raises(ValueError, match=r"no \.dat"):
        nist.problems(tmp_path / "nothing")
