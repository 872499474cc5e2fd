"""The files of PRISM and Storm."""

import gzip
import io
import json
import lzma
import tarfile
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from checker_files import PAY, TEXTS, TIME, P
from ipi_petsc.formats.words import Words
from ipi_petsc.mdp import model_of
from reference import assert_close, optimal_value


@pytest.fixture(autouse=True)
def files(in_empty_folder):
    for name, text in TEXTS.items():
        Path(name).write_text(text)


def write(name, text):
    Path(name).write_text(text)
    return name


def value_of(*files, **keywords):
    return ipi.solve(ipi.load(*files, **{"discount": 0.9} | keywords)).value


def sets_of(mdp):
    return {name: states.tolist() for name, states in mdp.state_sets.items() if len(states)}


@pytest.mark.parametrize(
    ("transitions", "rewards"),
    [
        ("m.pexp", None),
        ("m.drn", None),
        ("m.tra", "m.srew,m.trew,time.srew"),
        ("rows.tra", "m.trew,time.srew,m.lab,m.srew"),
    ],
)
def test_reward_structures_and_labels(transitions, rewards):
    for name, g in (("pay", PAY), ("time", TIME)):
        assert_close(value_of(transitions, rewards=rewards, reward_model=name), -optimal_value(P, -g, 0.9))
        mdp = ipi.load(transitions, rewards=rewards, discount=0.9, reward_model=name, mode="MINCOST")
        assert_close(ipi.solve(mdp).value, optimal_value(P, g, 0.9))
    assert sets_of(mdp) == {"init": [0], "the goal": [1]} and mdp.action_labels == ("go", "wait")
    for choice, message in ((None, "2 reward structures.*'pay', 'time'"), ("fuel", "no reward structure 'fuel'")):
        with pytest.raises(ipi.FormatError, match=message):
            value_of(transitions, rewards=rewards, reward_model=choice)


def test_storms_explicit_files():
    mdp = ipi.load("storm.tra", "storm.rew,storm.trans.rew", 0.9)
    assert_close(ipi.solve(mdp).value, optimal_value(P, PAY, 0.9))
    assert sets_of(mdp) == {"init": [0], "goal": [1]}
    assert_close(value_of(write("c.tra", "dtmc\n0 1 1\n1 1 1\n"), ["storm.rew", write("c.rew", "0 1 1")]), [23.5, 25])


def test_a_model_without_rewards_loads_and_says_so_when_solved():
    with pytest.warns(ipi.InputWarning, match="no rewards"):
        assert not value_of("m.tra").any()
    write("m.lab", '0="init"\n7: 0\n')
    with pytest.warns(ipi.InputWarning, match="labels were not read.*line 2"):
        value_of("m.tra", "m.srew")


def test_repeated_lines_of_a_chain_match_in_order():
    def first_value(chances, rewards):
        write("c.tra", "2 3\n0 1 {} a\n0 1 {} b\n1 1 1\n".format(*chances))
        return value_of("c.tra", write("c.trew", f"2 {len(rewards)}\n" + "".join(f"0 1 {r}\n" for r in rewards)))[0]

    assert first_value((0.5, 0.5), [2]) == pytest.approx(1)
    assert first_value((0.25, 0.75), [4, 8]) == pytest.approx(7)
    assert first_value((0.25, 0.75), ["8 b"]) == pytest.approx(6)
    for rewards, message in (([2], "ambiguous"), ([1, 2, 3], "line 4: a duplicate")):
        with pytest.raises(ipi.FormatError, match=message):
            first_value((0.25, 0.75), rewards)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.tra", "# Transitions (CTMC)\n2 2\n0 1 4\n1 0 0.5\n", "continuous-time.*rates"),
        ("x.tra", "2 2\n0 1 4\n1 0 0.5\n", "rates(?!.*normalize)"),
        ("x.tra", "ctmc\n0 1 4\n1 0 0.5\n", "continuous-time"),
        ("x.tra", "2 2 2\n0 0 1 [0.9,1]\n1 0 1 [1,1]\n", "interval"),
        ("x.tra", "2 2 2 1\n- - 0 - 0\n0 0 1 1 0\n", "partially observable"),
        ("x.drn", TEXTS["m.drn"].replace("MDP", "POMDP"), "partially observable"),
        ("x.drn", TEXTS["m.drn"].replace("MDP", "Markov Automaton"), "continuous-time"),
        ("x.drn", TEXTS["m.drn"].replace("@parameters\n", "@parameters\np"), "parametric"),
        ("x.drn", TEXTS["m.drn"].replace("0.75", "[0.7, 0.8]"), "interval"),
        ("x.drn", TEXTS["m.drn"].replace("0.75", "0.5"), "line 15: state 0, action 'wait'.*sum to 0.75"),
        ("x.drn", TEXTS["m.drn"].replace("[3, 0]", "[3]"), "line 14: expected 2 rewards"),
        ("x.drn", TEXTS["m.drn"].partition("state 1")[0], "truncated"),
        ("x.MDP", "discount: 0.9\nvalues: reward\nstates: 2\n", "Cassandra"),
        ("x.nm", "mdp\nmodule m\n x : [0..2];\nendmodule\n", "PRISM language"),
    ],
)
def test_other_kinds_of_model_are_named(name, text, message):
    with pytest.raises(ipi.InputError, match=message):
        value_of(write(name, text), "m.srew" if name.endswith("tra") else None, reward_model="pay")


def rewritten(change, compress=lambda content: content):
    """m.umb with other members."""
    with tarfile.open("m.umb") as archive:
        members = {item.name: archive.extractfile(item).read() for item in archive}
    index = json.loads(members["index.json"])
    change(index["transition-system"], members)
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in (members | {"index.json": json.dumps(index).encode()}).items():
            item = tarfile.TarInfo(name)
            item.size = len(content)
            archive.addfile(item, io.BytesIO(content))
    Path("other.umb").write_bytes(compress(packed.getvalue()))
    return "other.umb"


def test_umb(command):
    command("convert -transitions m.pexp -reward_model pay -mode MINCOST -output m.umb -quiet")
    with pytest.raises(ipi.ModelError, match="discount factor is missing"):
        ipi.solve(ipi.load("m.umb"))
    mdp, expected = ipi.load("m.umb", discount=0.9), optimal_value(P, PAY, 0.9)
    assert sets_of(mdp) == {"init": [0], "the goal": [1]} and mdp.action_labels == ("go", "wait")
    mdp.save("m.npz")
    assert sets_of(ipi.load("m.npz")) == sets_of(mdp)
    assert_close(ipi.solve(mdp).value, expected)

    for size in (128, 256):

        def as_fractions(system, members, size=size):
            system["branch-probability-type"] = {"type": "rational", "size": size}
            fourths = (4 * np.frombuffer(members["branch-to-probability.bin"])).astype(int).tolist()
            parts = (part.to_bytes(size // 16, "little") for count in fourths for part in (count, 4))
            members["branch-to-probability.bin"] = b"".join(parts)

        assert_close(value_of(rewritten(as_fractions, lzma.compress)), expected)
    for facts, message in (
        ({"time": "stochastic"}, "continuous-time"),
        ({"#observations": 2}, "partially observable"),
        ({"#players": 2}, "game"),
        ({"branch-probability-type": {"type": "double-interval"}}, "interval"),
        ({"#branches": 10**12}, "claims"),
        ({"#states": 3}, "state-to-choices.bin should have 32 bytes"),
    ):
        with pytest.raises(ipi.FormatError, match=message):
            value_of(rewritten(lambda system, members, facts=facts: system.update(facts), gzip.compress))


def test_storm_reads_what_we_write():
    stormpy = pytest.importorskip("stormpy")
    ipi.load("m.pexp", discount=0.9, reward_model="pay").save("m.umb")
    question = stormpy.parse_properties('Rmin=? [F "goal"]')[0]
    ipi.load("storm.tra", "storm.rew,storm.trans.rew", 0.9).save("s.umb")
    assert stormpy.build_model_from_umb("m.umb").nr_states == 2
    assert stormpy.model_checking(stormpy.build_model_from_umb("s.umb"), question)[0] == pytest.approx(3.5)


def test_storms_own_files(samples):
    text, binary = (ipi.load(samples / "storm" / name, discount=0.9) for name in ("csma2.drn", "csma2.umb"))
    assert (
        model_of(text).fingerprint() == model_of(binary).fingerprint()
        and sets_of(text) == sets_of(binary)
        and text.n_states == 1038
    )
    assert ipi.load(samples / "storm/wlan_deadline.umb", discount=0.9).n_states == 189_703


def test_numbers_are_read_as_python_reads_them():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=3000) * 10.0 ** rng.integers(-40, 40, 3000)
    texts = [format(x, form) for x in numbers.tolist() for form in ("", ".6f", "+.14E", ".15g", ".16g")]
    texts += ["1.", ".5", "1e400", "-1e400", "0e999999999999", "9007199254740993", "-inf"]
    words = Words("t", bytearray(" ".join(texts).encode()), "#")
    assert words.numbers(np.arange(len(texts))).tolist() == list(map(float, texts))
