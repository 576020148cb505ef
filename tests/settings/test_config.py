import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from ruamel.yaml import YAML

from shsodm_garage.errors import UserError
from shsodm_garage.runs.build import build
from shsodm_garage.settings import yaml_reader
from shsodm_garage.settings.resolve import parse_assignments, resolve
from shsodm_garage.store.folder import RunFolder
from tests.helpers import ALGORITHMS, tiny_config

CLEAN = "env: Hopper-v4\nalgo: trpo\nsteps: 10000000\nbatch_size: 10000\nmax_kl: 0.001\nseed: 10\n"
TYPED = (
    "Env: Hopper-v4 \nalgo:\tTRPO # café\nsteps: 1e7\nbatch-size: 10_000\nmax_kl: '1e-3'\nseed: 010"
)


def read(tmp_path, content):
    file = tmp_path / "config.yaml"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return resolve(file)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_typed_and_saved_any_way(tmp_path, encoding, newline):
    assert read(tmp_path, TYPED.replace("\n", newline).encode(encoding)) == read(tmp_path, CLEAN)


LAUGHS = "env_kwargs:\n  a: &a [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"  {b}: &{b} [{', '.join(['*' + a] * 12)}]\n" for a, b in zip("abcd", "bcde", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2", 'line 3: .*duplicate key "seed"'),
        ("seed: 1\nSeed: 2", "duplicate key 'seed'"),
        ("radius: .nan", "radius: should be a finite number"),
        ("radius: NaN", "radius: should be a finite number"),
        ("radius: -0.05", "radius: should be greater than 0"),
        ("radius: 0,05", "radius: .*without commas"),
        ("radus: 0.05", "did you mean radius"),
        ("algo: trpoo", "did you mean trpo"),
        ("preset: ../paper", "unknown preset"),
        ("algo: trpo\nradius: 1", "yaml: radius is a setting of shsodm.*not of trpo"),
        ("steps: 1.5", "steps: should be a valid integer"),
        ("steps: yes", "steps: should be a number"),
        ("steps:", "steps: "),
        ("hidden_sizes: 64", r"hidden_sizes: .*\[64, 64\]"),
        ("policy: garage", "normalise_observations needs policy: diagonal"),
        ("seed:1", "line 2"),
        ("env_kwargs:\n\ta: 1", "line 3: .*not tabs"),
        ("env_kwargs: !!python/object/apply:os.getcwd []", "line 2: .*constructor for the tag"),
        ("env_kwargs: {{a: [1]}: 2}", "YAML|line 2"),
        ("algo:", "algo has no value"),
        ("---\nseed: 1", "single document"),
        pytest.param("env_kwargs: " + "[" * 5000, "deeper than the limit of 8", id="deep"),
        ("env_kwargs: &a {b: *a}", "aliases exceed"),
        pytest.param(LAUGHS, "aliases exceed", id="laughs"),
        pytest.param("#" * 70_000, "limit of 64 KiB", id="large"),
    ],
)
def test_refused_by_name(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, "env: Hopper-v4\n" + text)


def test_unquoted_words_are_booleans_and_none_and_a_date_is_text():
    values = yaml_reader.parse("[no, On, None, 'no', 2024-01-02, 1e-3, -_, 1:30]", "test")
    assert values == [False, True, None, "no", "2024-01-02", 0.001, "-_", "1:30"]


def test_a_value_is_read_from_utf_8_and_refused_in_a_code_page(tmp_path):
    text = "env: Hopper-v4\nenv_kwargs: {name: café}"
    assert read(tmp_path, text).env_kwargs == {"name": "café"}
    with pytest.raises(UserError, match="save it as UTF-8"):
        read(tmp_path, text.encode("cp1252"))


@pytest.mark.parametrize("text", ['"x  # y"', "'x\t# y:\tz'", '"a:\u00a0b\\"  #"'])
def test_quoted_text_stays_as_it_was_typed(text):
    expected = YAML(typ="safe").load(text)
    assert yaml_reader.parse(f"a:\t{text}\t# it's\nb:\t[{text}]\t", "") == {
        "a": expected,
        "b": [expected],
    }


def test_a_tasks_arguments_may_be_tuples_numpy_numbers_and_infinite(tmp_path):
    given = {"range": (np.float32(0.5), np.inf), "size": np.int64(3), "goal": np.array([-np.inf])}
    config = resolve(env="x", env_kwargs=given, wrappers=({"Name": given},))
    assert config.env_kwargs == {"range": [0.5, math.inf], "size": 3, "goal": [-math.inf]}
    RunFolder(tmp_path).write_config(config)
    assert RunFolder(tmp_path).read_config() == config


def test_a_removed_setting_names_its_upgrade_step(tmp_path):
    with pytest.raises(UserError, match=r"critic_lambda was a setting.*changelog"):
        read(tmp_path, "env: x\npreset: critic\ncritic_lambda: 0.5")


def test_a_saved_config_keeps_its_order_and_spells_numbers_for_any_reader():
    assert yaml_reader.dump({"z": 1e-5, "a": [1, 2]}) == "z: 1.0e-05\na: [1, 2]\n"


def test_flags_override_the_file_and_the_file_the_preset(tmp_path):
    (tmp_path / "c.yaml").write_text("env: Hopper-v4\npreset: paper\nradius: 0.3\ndiscount: 0.5")
    config = resolve(tmp_path / "c.yaml", **parse_assignments(["radius=7e-1", "hidden_sizes=[3]"]))
    assert (config.radius, config.discount, config.horizon) == (0.7, 0.5, 500)
    assert config.hidden_sizes == (3,)
    with pytest.raises(UserError, match="is for preset paper"):
        resolve(tmp_path / "c.yaml", preset="tuned")


@pytest.mark.parametrize("preset", ["paper", "tuned"])
@pytest.mark.parametrize("algo", ALGORITHMS)
def test_saved_config_reads_back(tmp_path, algo, preset):
    config = resolve(env="Hopper-v4", algo=algo, preset=preset, env_kwargs={"a": "1e3", "b": 1e-9})
    RunFolder(tmp_path).write_config(config)
    assert resolve(tmp_path / "config.yaml") == RunFolder(tmp_path).read_config() == config


@pytest.mark.parametrize("env", ["Pendulum-v1", "CartPole-v1"])
def test_network_settings_reach_the_networks(env):
    algo = build(resolve(env=env, hidden_gain=0.25, critic_activation="relu"))[2]
    singular_values = torch.linalg.svdvals(algo.policy.network[3].weight)
    torch.testing.assert_close(singular_values, torch.full((64,), 0.25))
    assert algo._baseline._network._activation == "relu"


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text("ab01e._-+:# '\"\tnoé\u00a0\n") | st.floats(allow_nan=False) | st.integers())
def test_any_value_survives_saving(value):
    loaded = yaml_reader.parse(yaml_reader.dump({"key": value}), "test")["key"]
    assert (loaded, type(loaded)) == (value, type(value))


@pytest.mark.parametrize(
    "settings", [{"batch_size": 1e12}, {"hidden_sizes": [10**6, 10**6]}], ids=str
)
def test_what_cannot_fit_in_memory_is_refused(settings):
    with pytest.raises(UserError, match=f"{next(iter(settings))} .* GB of memory"):
        build(tiny_config(**settings))


def test_the_linear_baseline_is_ridge_regression():
    algo = build(resolve(env="Pendulum-v1", preset="paper", baseline_ridge=50))[2]
    rng = np.random.default_rng(0)
    path = {"observations": rng.normal(size=(40, 3)), "returns": rng.normal(size=40)}
    algo._baseline.fit([path])
    features = algo._baseline._features(path)
    residual = path["returns"] - algo._baseline.predict(path)
    np.testing.assert_allclose(features.T @ residual, 50 * algo._baseline.get_param_values())
