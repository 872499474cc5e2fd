import gzip
import io
import json
import lzma
import tarfile
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from checker_files import PAY, P
from ipi_petsc.formats.words import Words
from loading import sets_of, value_of
from reference import assert_close, optimal_value

pytestmark = pytest.mark.usefixtures("checker_files")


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
        ({"time": "urgent-stochastic"}, "Markov automaton"),
        ({"#observations": 2}, "partially observable"),
        ({"#players": 2}, "game"),
        ({"branch-probability-type": {"type": "double-interval"}}, "interval"),
        ({"#branches": 10**12}, "claims"),
        ({"#states": 3}, "state-to-choices.bin should have 32 bytes"),
    ):
        with pytest.raises(ipi.FormatError, match=message):
            value_of(rewritten(lambda system, members, facts=facts: system.update(facts), gzip.compress))


def test_a_chain_in_continuous_time():
    def with_exit_rates(system, members):
        system.update({"time": "stochastic", "exit-rate-type": {"type": "double", "size": 64}})
        members["state-to-exit-rate.bin"] = np.array([1.5, 2.0]).tobytes()

    ipi.MDP([np.array([[2 / 3, 1 / 3], [1, 0]])], costs=[1, 3]).save("m.umb")  # those are paid at each jump
    assert_close(ipi.solve(ipi.load(rewritten(with_exit_rates)), criterion="average").gain, [0.8 * 1.5 + 0.2 * 6] * 2)

    def with_a_wrong_probability(system, members):
        with_exit_rates(system, members)
        members["branch-to-probability.bin"] = np.array([2 / 3, 1 / 3, 0.5]).tobytes()

    with pytest.raises(ipi.FormatError, match="state 1 has the exit rate 2, but .* sum to 0.5"):
        ipi.load(rewritten(with_a_wrong_probability))


def test_storm_reads_what_we_write():
    stormpy = pytest.importorskip("stormpy")
    ipi.load("m.pexp", discount=0.9, reward_model="pay").save("m.umb")
    question = stormpy.parse_properties('Rmin=? [F "goal"]')[0]
    ipi.load("storm.tra", "storm.rew,storm.trans.rew", 0.9).save("s.umb")
    assert stormpy.build_model_from_umb("m.umb").nr_states == 2
    assert stormpy.model_checking(stormpy.build_model_from_umb("s.umb"), question)[0] == pytest.approx(3.5)


def test_numbers_are_read_as_python_reads_them():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=3000) * 10.0 ** rng.integers(-40, 40, 3000)
    texts = [format(x, form) for x in numbers.tolist() for form in ("", ".6f", "+.14E", ".15g", ".16g")]
    texts += ["1.", ".5", "1e400", "-1e400", "0e999999999999", "9007199254740993", "-inf"]
    words = Words("t", bytearray(" ".join(texts).encode()), "#")
    assert words.numbers(np.arange(len(texts))).tolist() == list(map(float, texts))
