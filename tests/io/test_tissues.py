import pytest

from pifon import InputError
from pifon.io.tissues import read_tissue_table


@pytest.mark.parametrize(
    "rows, cause",
    [("1,nan,0.4", "line 2.*finite"), ("1,55,inf", "line 2.*finite"), ("", "no tissue")],
)
def test_a_table_without_usable_values_is_refused(tmp_path, rows, cause):
    (tmp_path / "tissues.csv").write_text(f"label,permittivity,conductivity\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        read_tissue_table(str(tmp_path / "tissues.csv"))
