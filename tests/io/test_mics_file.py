"""`mics.csv` as people save it."""

import numpy as np
import pytest

from audiobayes import AudioBayesError
from audiobayes.io.mics_file import read_positions

POSITIONS = [[-0.05, 0, 0], [0.05, 0.025, 0], [0, 0.1, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n-0.05,0,0\n0.05,0.025,0\n0,0.1,0\n",
        "-0.05, 0\n0.05, .025\n0, 1e-1",
        "\ufeffx;y;z\r\n-0,05;0;0\r\n0,05;0,025;0\r\n0;0,1;0\r\n;;\r\n",
        "Lab array, 2024\n\nname,Y,X\nleft,0,-0.05\n\nright,0.025,0.05\nfront,0.1,0\n",
        "mic,z [mm],x (cm),y_m\n1,0,-5,0\n2,0,5,0.025\n3,,0,0.1\n",
        "1,-0.05,0,0\n2,0.05,0.025,0\n3,0,0.1,0\n",
        'A,"-0,05","0"\nB,"0,05","0,025"\nC,"0","0,1"\n',
        "# x y z\n\u22120.05  0 0\n0.05 0.025   0\n0 0.1 0\n# 1 2 3\n",
        "Positions in millimetres\nMic 1\t-50\t0\nMic 2\t50\t25\nMic 3\t0\t100\n",
        "Array 4 ft above the floor\nx,y,z\n-0.05,0,0\n0.05,0.025,0\n0,0.1,0\n",
        "-0,05 0\n0,05 0,025\n0 0,1\n",
        "mic,x,y\na,-0.05,0\nb,0.05,0.025\nc,0,0.1\nTotal,0,0.125\n",
        "channel,x,y\n3,0,0.1\n1,-0.05,0\n2,0.05,0.025\n",
        "x,-0.05,0.05,0\ny,0,0.025,0.1\n",
        "-5,0,cm\n50,25,mm\n0,0.1,m\n",
        "-5 cm 0 cm\n50 mm 25 mm\n0 m 0.1 m\n",
        "-5,0\n5,2.5\n0,10\nAll in cm\n",
        "Room,4,2024\nx,y\n-0.05,0\n0.05,0.025\n0,0.1\n",
        "sep=;\nx in cm;y in cm\n-5;0\n50 mm;2,5\n0;10\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_same_positions_are_read(tmp_path, text, encoding):
    (tmp_path / "mics.csv").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_positions(tmp_path / "mics.csv"), POSITIONS)


@pytest.mark.parametrize(
    "text",
    [
        "0,0,0.3 # top\n0.1,0,0.2 # left, 2nd\n",
        "0 0 0.3 % top\n0.1 0 0.2 // left\n",
        "x,y,height\n0,0,0.3\n0.1,0,0.2\n",
        "x (cm),y (cm),Height above floor\n0,0,30\n10,0,20\n",
        "0 0 0.3;\n0.1 0 0.2;\n",
        "0, 0, 0.3;\n0.1, 0, 0.2;\n",
        "mics = [0 0 0.3;\n  0.1 0 0.2];\n",
        "mics = [0, 0, 0.3; 0.1, 0, 0.2];",
        "np.array([[0, 0, 0.3], [0.1, 0, 0.2]])",
        "[\n (0, 0, 0.3),\n (0.1, 0, 0.2),\n]\n",
        "mic #1,0,0,0.3\nmic #2,0.1,0,0.2\n",
    ],
)
def test_the_height_is_never_dropped(tmp_path, text):
    (tmp_path / "mics.csv").write_text(text)
    np.testing.assert_allclose(read_positions(tmp_path / "mics.csv"), [[0, 0, 0.3], [0.1, 0, 0.2]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        pytest.param(b"0,0,0\n" * 20_000, "too large", id="many rows"),
        pytest.param(b"0," * 100_000, "too large", id="a long line"),
        (b"Ceiling height in feet\n0,0\n1,0\n", "not clearly"),
        (b"x,y,level\n0,0,0.3\n0.1,0,0.2\n", "named 'level'"),
        (b"azimuth,radius\n0,0.1\n90,0.1\n", "angles"),
        (b"(0.05),0,0\n(0.1),0.1,0\n", "Line 1"),
        (b"0,0,0.3 top\n0.1,0,0.2 low\n", "'0.3 top' for z"),
        (b"level,x,y\n0.3,0,0\n0.2,0.1,0\n", "named 'level'"),
        (b"mic,x,y\n1,0,0\n2,0.1,0\nGesamt,0.1,0\n", "total"),
        (b"0,05,0\n0,10,0\n", "semicolons"),
        (b"0,0,0.3\n0.1,0\n0.2,0,0.3\n", "Line 2"),
        (b"a,0,0\nb,0.1,0\n,0.1,0\n", "total"),
        (b"", "no rows"),
        (b"x,y,z\n0,0,0\n0.1,oops,0\n", "Line 3"),
        (b"x,y\n0,0\n0.1,0\n0.2,\n", "Line 4"),
        (b"x,y,z\n#DIV/0!,0,0\n0.1,0,0\n0.2,0,0\n", "Line 2"),
        (b"x,y,z\n0,05,0,0,0,0\n0,1,0,0,0,0\n", "semicolons"),
        (b"PK\x03\x04\x00\x00xl/workbook", "Save it as CSV"),
    ],
)
def test_a_bad_table_is_explained(tmp_path, content, words):
    (tmp_path / "mics.csv").write_bytes(content)
    with pytest.raises(AudioBayesError, match=words):
        read_positions(tmp_path / "mics.csv")
