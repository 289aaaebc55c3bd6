"""The mathematics does not ask where it runs."""

import re
from pathlib import Path

import jaxcopy

SOURCE = Path(jaxcopy.__file__).parent
QUESTIONS = re.compile(
    r"\b(is_on_host|is_staged|has_kernels|has_card|local_hardware|one_blas_thread|engine\.kind)\b"
)
MAY_ASK = ("backend/", "operators/", "solvers/plan/")
# Where a call enters, or a plan is carried out.
ENTRY_POINTS = {"memory.py", "model/prepared.py", "solvers/chain.py"}


def test_only_the_plan_and_a_few_entry_points_know_the_engine_or_the_hardware():
    files = {
        path.relative_to(SOURCE).as_posix(): path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py")
    }
    asking = {name for name, text in files.items() if QUESTIONS.search(text)}
    assert {name for name in asking if not name.startswith(MAY_ASK)} == ENTRY_POINTS
