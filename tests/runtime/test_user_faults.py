from pathlib import Path

import pytest

from commands import stats

MINE = """
class Fine:
    def apply(self, pc, x, y): x.copy(y)
class Faulty:
    def apply(self, pc, x, y): 1 / 0
class Short:
    def apply(self, x): pass
def halving(step, residual): return 0.5 ** (step + 1)
def faulty(*arguments): return arguments.nothing
"""


@pytest.fixture(autouse=True)
def mine(in_empty_folder):
    Path("pieces.py").write_text(MINE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-pc_type python -pc_python_type pieces.py:Faulty", "pieces.py, line 5: ZeroDivisionError"),
        ("-pc_type python -pc_python_type pieces.py:Short", "takes 2 positional arguments"),
        ("-pc_type python -pc_python_type absent.PC", "No module named 'absent'"),
        ("-alpha pieces.py:faulty", "pieces.py, line 9: AttributeError"),
        ("-callback pieces.py:faulty", "pieces.py, line 9: AttributeError"),
    ],
)
def test_a_fault_in_the_users_piece_is_bad_input(command, options, message):
    errors = command(f"-model forest {options}", 2).stderr
    assert message in errors and "Traceback" not in errors


def test_the_users_pieces_are_found_in_the_present_folder(command):
    command("-model forest -pc_type python -pc_python_type pieces.Fine -alpha pieces.py:halving -file_stats s.json")
    assert [step["alpha"] for step in stats()["history"][:2]] == [0.5, 0.25]
