"""A table of points, as people save it."""

import pytest

import jaxneuro as jn
from jaxneuro.models import HodgkinHuxley

EXPECTED = {"g_K": [36.5, 20], "V_L": [-54.4, 1e-3]}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    table = jn.Points(tmp_path / "a.csv").for_model(HodgkinHuxley())
    return {name: list(table[name]) for name in table.names}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "g_K,V_L\n36.5,-54.4\n20,1e-3",
        "g_K;V_L\r\n36,5;-54,4\r\n20;1E-03\r\n;\r\n",
        "sep=;\nCells of 3 May;\n\nG_K (mS/cm²);v_l [mV]\n36,5;-54,4\n\n20;0,001\n",
        'Population,2024\nid,name,g_K,V_L\n1,"a, b",36.5,-54.4\n#2,c,20,.001\n',
        ",g_K,V_L\n0,36.5,-54.4\n1,20,0.001\n",
        "g_K\tV_L\nmS/cm²\tmV\n36.5\t-54.4\r20\t0.001\r",
        "Varying g_K and V_L\n# g_K V_L\n  36.5  -54.4\n# a remark\n 20 0.001\n",
        '"g_K","V_L",\n"36,5","-54,4",\n"20","0,001",\n',
    ],
)
def test_all_forms_give_the_same_numbers(text, encoding, tmp_path):
    assert read(tmp_path, text, encoding) == EXPECTED


def test_one_column_may_have_decimal_commas_and_a_typeset_minus(tmp_path):
    assert read(tmp_path, "Cells\nV_L\n−54,4\n3\n") == {"V_L": [-54.4, 3]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("g_K,V_L\n1,2\n3,x\n", "row 3, column V_L: expected a number, not 'x'"),
        ("g_K,V_L\nx,y\n3,4\n", "row 2, column g_K"),
        ("g_K,V_L\n1,2\n#N/A,3\n", "row 3, column g_K: .*#N/A"),
        ("title\ng_K,V_L\n1,2\n\n3\n", "row 5, column V_L: the cell is empty"),
        ("g_K,V_L\n1,nan\n", "row 2, column V_L"),
        ("g_K,V_L\n1,1e999\n", "row 2, column V_L"),
        ("g_K,V_L\n1,5,2,5\n", "row 2 has 4 cells.*semicolons"),
        ("g_K;V_L\n1,5;2\n1.000;3\n", "row 3 has a decimal point and row 2 a comma"),
        ('g_K,V_L\n"1,000",2\n', "row 2, column g_K: .*thousands"),
        ("g_K\tV_L\n500\t1\n12,500\t2\n", "row 3, column g_K: .*thousands"),
        ("g_K,V_Lek\n1,2\n", "'V_Lek' of hodgkin-huxley, in row 1, column 2; did you mean 'V_L'"),
        ("g_K,G_K\n1,2\n", "two columns are both g_K"),
        ("1,2\n3,4\n", "no row names parameters"),
        ("", "it is empty"),
        ("g_K,V_L\n", "no rows"),
        ("g_K;V_L\n" + "1,5;2\n" * 20_000 + "1.5;2\n", "row 20002 has a decimal point and row 2 a comma"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_wrong_is_named_by_row_and_column(text, message, tmp_path):
    with pytest.raises(jn.InputError, match=f"a.csv: .*{message}"):
        read(tmp_path, text)
