import pytest
from scans import close

import jaxneuro as jn

TEXT = "phase,response\n0,1.5\n0.25,-2\n0.5,3e-1\n0.75,4\n"
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


def read(tmp_path, data):
    (tmp_path / "a.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return jn.read_response(tmp_path / "a.csv", period=10)


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        TEXT.partition("\n")[2],
        TEXT.encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        ("Zelle 3, gemessen bei 20 °C\r\n\r\n" + EUROPEAN.replace("\n", "\r\n;\r\n")).encode("cp1252"),
        TEXT.replace("phase", " Θ (cycles) ").replace("-2", " −2 ").replace("0.5", "# note\n0.5"),
        TEXT.replace(",", "   "),
        'PRC,cell,Phase\n"1,5",a,0\n-2,a,"0,25"\n"0,3",a,"0,5"\n4,a,"0,75"',
        "phase response,phase\n1.5,0\n-2,0.25\n.3,0.5\n4,0.75",
    ],
    ids=range(9),
)
def test_however_it_was_saved(data, tmp_path):
    got = read(tmp_path, data)
    close([got.phases, got.values], [[0, 0.25, 0.5, 0.75], [1.5, -2, 0.3, 4]], 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("-2", "n/a"), "line 3: expected a number, not 'n/a'"),
        (TEXT.replace("-2", ""), "line 3: expected a number"),
        (TEXT.replace(".", ","), "separate the columns with semicolons"),
        (EUROPEAN.replace("-2", "1.200"), "line 3 has a decimal point and line 2 a comma"),
        (TEXT + "mean,1\n", "line 6"),
        (TEXT.replace("0.75", "270"), "degrees"),
        ("phase,response\n", "no rows of numbers"),
    ],
)
def test_what_is_ambiguous_is_refused(text, message, tmp_path):
    with pytest.raises(jn.InputError, match=f"a.csv: .*{message}"):
        read(tmp_path, text)
