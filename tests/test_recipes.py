from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from timeloom.errors import TimeloomError
from timeloom.recipes import differences, dump_recipe, load_recipe, parse_overrides, read_recipe
from timeloom.training.config import TrainingConfig

ALIASES = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(400))


@dataclass
class Source:
    kind: Literal["files", "synthetic"]
    path: Path | None = None
    weight: float = 1.0


@dataclass
class Recipe:
    sources: list[Source]
    name: str = ""
    training: TrainingConfig = field(default_factory=TrainingConfig)
    horizon: int | tuple[int, ...] | None = None
    named: dict[str, Source | None] = field(default_factory=dict)


@pytest.fixture
def load(tmp_path):
    def load(text, *assignments):
        (tmp_path / "run.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_recipe(Recipe, tmp_path / "run.yaml", "pretrain", parse_overrides(assignments))

    return load


def test_values_get_the_types_that_the_dataclasses_declare(load):
    text = "sources: [{kind: files, path: a/b, weight: 2}]\r\ntraining: {learning_rate: 3e-4, steps: 1e4}"
    recipe = load(b"\xef\xbb\xbf" + text.encode())
    assert recipe == Recipe(
        [Source("files", Path("a/b"), 2.0)], "", TrainingConfig(10_000, learning_rate=3e-4)
    )
    assert (type(recipe.training.steps), type(recipe.sources[0].weight)) == (int, float)


def test_utf_16_and_merged_aliases_are_read(load):
    recipe = load("sources: [&a {kind: files, weight: 2}, {<<: *a, weight: 3}]\nname: é".encode("utf-16"))
    assert recipe == Recipe([Source("files", weight=2), Source("files", weight=3)], "é")


def test_overrides_reach_into_lists_and_missing_sections(load):
    recipe = load("sources: [{kind: files}]", "sources.0.weight=0.5", "training.betas=[0.8, 0.9]", "name=a=b")
    assert (recipe.sources[0].weight, recipe.training.betas, recipe.name) == (0.5, (0.8, 0.9), "a=b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sources: []\ntraining: {learning_rat: 1}", '"training.learning_rat". Did you mean "learning_rate"'),
        ("sources: [{kind: file}]", 'sources.0.kind must be .* Did you mean "files"'),
        ("sources: [{path: a}]", '"sources.0.kind" is missing'),
        ("sources: {kind: files}", "sources must be a list"),
        ("sources: []\ntraining: {steps: 2.5}", "training.steps must be a whole number, not 2.5"),
        ("sources: []\ntraining: {steps: yes}", "training.steps must be a whole number"),
        ("sources: []\ntraining: {steps: 0}", "training.steps must be above 0"),
        ("sources: []\ntraining: {learning_rate: .nan}", "training.learning_rate must be a number"),
        ("sources: []\ntraining: {betas: [0.9]}", "training.betas must be a list of 2"),
        ("sources: []\ntraining: {patience: 3}", "validate_every must be set"),
        ("sources: []\nname: a\nname: b", 'line 3: .*"name" is set twice'),
        ("sources: [\n", "line 2: bad YAML"),
        ("sources: !!python/name:os.getcwd", "bad YAML"),
        ("format_version: 9\nsources: []", "format version 9.*Upgrade"),
        ("format_version: two\nsources: []", "format_version must be a whole number"),
        ("sources: [{kind: files, wieght: 2}]", '"sources.0.wieght". Did you mean "weight"'),
        ("sources: []\nnamed: {name: {knid: files}}", '"named.name.knid". Did you mean "kind"'),
        ("surces: []", '"surces". Did you mean "sources"'),
        ("sources: []\nhorizon: soon", "horizon must be a whole number or a list, not 'soon'"),
        ("sources: []\nhorizon: [1, x]", "horizon.1 must be a whole number, not 'x'"),
        ("sources: []\nname: 7", "name must be text, not 7"),
        ("sources: []\ntraining: {steps: '7'}", "training.steps must be a whole number, not '7'"),
        ("sources: []\ntraining: {compile: 1}", "training.compile must be true or false"),
        ("sources: []\ntraining: {betas: [0.1, 0.2, 0.3]}", "training.betas must be a list of 2"),
        ("sources: []\nnamed: {2024-01-01: {kind: x}}", "named.2024-01-01.kind must be"),
        pytest.param(ALIASES, "aliases written out, it is over 1 MB", id="aliases"),
        pytest.param(f"name: &a {'x' * 9999}\nsources: [{'*a,' * 999}]", "over 1 MB", id="long alias"),
        pytest.param("name: " + "x" * 10**6, "over 1 MB", id="long"),
        pytest.param("sources: " + "[" * 5000 + "]" * 5000, "nested more than 32 deep", id="deep"),
        pytest.param(CHAIN, "nested more than 32 deep", id="deep by aliases"),
        ("sources: &all [*all]", "alias stands inside what it names"),
        ("", "holds no settings"),
        (b"\xff\xfe\x00", "not UTF-8"),
    ],
)
def test_a_fault_is_named_with_its_file(load, text, message):
    with pytest.raises(TimeloomError, match=f"run.yaml.*{message}"):
        load(text)


@pytest.mark.parametrize(
    ("assignment", "message"), [("name", "KEY=VALUE"), ("sources.3.weight=1", 'no place for "3"')]
)
def test_a_bad_override_is_explained(load, assignment, message):
    with pytest.raises(TimeloomError, match=message):
        load("sources: [{kind: files}]", assignment)


def test_a_built_in_is_found_by_name_even_beside_a_folder_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tiny").mkdir()
    assert "training" in read_recipe("tiny", "pretrain")
    with pytest.raises(TimeloomError, match='Did you mean "tiny"'):
        read_recipe("tiyn.yaml", "pretrain")


@given(st.text() | st.sampled_from(["1e3", "no", "null", "007"]), st.floats(1e-12, 1e12))
def test_a_dumped_recipe_reads_back_the_same(tmp_path_factory, name, rate):
    recipe = Recipe([Source("files", Path("a b"))], name, TrainingConfig(learning_rate=rate))
    path = tmp_path_factory.getbasetemp() / "dumped.yaml"
    path.write_text(dump_recipe(recipe), encoding="utf-8")
    assert load_recipe(Recipe, path, "pretrain") == recipe


def test_differences_name_each_changed_key():
    old = yaml.safe_load("{a: {b: 1, c: 2}, list: [{x: 1}, {x: 2}], gone: 5}")
    new = yaml.safe_load("{a: {b: 1, c: 3}, list: [{x: 1}, {x: 4}]}")
    assert differences(old, new) == {"a.c": (2, 3), "list.1.x": (2, 4), "gone": (5, None)}
