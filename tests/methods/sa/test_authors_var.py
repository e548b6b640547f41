import pytest

from benchmarks.authors_var import ROWS, compare

MOST_NORMALS = 320_000


@pytest.mark.parametrize("workflow", ROWS)
def test_the_cheap_rows_agree_with_the_authors_program(workflow):
    rows = [row for row in ROWS[workflow] if row.normals < MOST_NORMALS]
    found = list(compare(workflow, rows, replicas=200))
    assert len(found) == len(rows) >= 9
    assert [each for each in found if not each.agrees] == []
